"""How much of a series' change a field explains: to tell whether, and where, anything moves.

A warp can always mimic a little of a change in contrast, but it leaves most of that. Of true motion
it leaves little. benchmarks/compensation.py prints the test's figure beside what compensation
gains.
"""

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.motion.breath import Breath
from cupyrecon.motion.fields import averaged
from cupyrecon.motion.flow import Flow, Level

_TESTED_FRAMES = 16  # with eight, all may fall where the body rests
_TEST_LEVELS = (Level(4, 2), Level(2, 2, stiffness=0.08))
_GOLDEN = (5**0.5 - 1) / 2
_NEGLIGIBLE = 1e-4  # a mean square, for a body of intensity 1
# Of a node's misfit. A bolus gives up to about the second, and a beating heart 0.5 or more.
_DOUBTFUL, _CONVINCING = 0.08, 0.25
_POOLING, _FADING = 1.0, 0.7  # nodes


def _misfits(
    flow: Flow, reduction: int, fields: tuple[Array | None, ...], blur: float
) -> list[HostArray]:
    """What each field leaves at each node, over all frames."""
    backend, images, nodes = flow.backend, flow.images(reduction), flow.field.shape[2:]
    means = (backend.mean_frame(flow.equations(images, field).residual) for field in fields)
    pooled = (averaged(mean.reshape(nodes), nodes, blur, backend) for mean in means)
    return [backend.to_host(own) + _NEGLIGIBLE for own in pooled]


def explained_by_motion(series: Array, backend: Backend) -> float:
    """The share of the misfit between frames that a rough field removes, in a typical window.

    A few frames are enough. They are spaced irregularly, so that no rhythm can hide between them.
    """
    chosen = np.argsort(np.arange(len(series)) ** 2 * _GOLDEN % 1)[:_TESTED_FRAMES].tolist()
    some = backend.xp.empty((len(chosen), *series.shape[1:]), series.dtype)
    for number, frame in enumerate(chosen):
        backend.multiply(1.0, series[frame], out=some[number])
    flow = Flow(backend.xp.abs(some), backend)
    for level in _TEST_LEVELS:
        flow.improve(level)
    before, after = _misfits(flow, _TEST_LEVELS[-1].reduction, (None, flow.field), blur=0.1)
    return float(1 - np.exp((flow.body(before.shape) * np.log(after / before)).sum()))


def convincing_part(flow: Flow, *, with_local: bool) -> HostArray:
    """Of a field at full resolution: the breath, and perhaps local motion that explains enough."""
    backend, nodes, field = flow.backend, flow.field.shape[2:], flow.backend.to_host(flow.field)
    breath = Breath.within(field, field, flow.body(nodes)).field
    if not with_local:
        return breath
    before, after = _misfits(flow, 1, (backend.to_device(breath), flow.field), blur=_POOLING)
    shares = np.clip((1 - after / before - _DOUBTFUL) / (_CONVINCING - _DOUBTFUL), 0, 1)
    shares = backend.to_host(averaged(backend.to_device(shares), nodes, _FADING, backend))
    return np.asarray(breath + shares * (field - breath))
