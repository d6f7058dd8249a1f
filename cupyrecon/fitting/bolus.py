"""When a contrast agent arrives."""

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.errors import InputError
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.voxels import Voxels

_CLEAR_RISE, _FAINT_RISE = 0.25, 0.01  # of the whole rise


def stated_baseline(inputs: Inputs) -> slice | None:
    if (stated := inputs.baseline_frames) is None:
        return None
    first, stop = (0, *stated)[-2:]
    if not first < stop < inputs.frames:
        raise InputError(
            f"--baseline-frames must name some of the {inputs.frames} frames, and leave the last"
            f" out: N for the first N, or FIRST,STOP. It is {','.join(map(str, stated))}"
        )
    return slice(first, stop)


def _frames_before_rise(curve: HostArray) -> int:
    """Back from a rise that is beyond doubt, to the last frame that is like those before it."""
    rise = curve - np.minimum.accumulate(curve)
    frames = max(1, int(np.argmax(rise >= _CLEAR_RISE * rise.max())))
    while frames > 1:
        earlier = curve[: frames - 1]
        scatter = 1.5 * np.median(np.abs(earlier - np.median(earlier)))
        if curve[frames - 1] - np.median(earlier) <= max(_FAINT_RISE * rise.max(), 3 * scatter):
            break
        frames -= 1
    return frames


def found_baseline(voxels: Voxels, backend: Backend) -> slice:
    """The frames before the series' mean rises. Each voxel counts by its variance over time, so
    that a small lesion is not lost among still tissue."""
    xp = backend.xp

    def weighted_sum(y: Array, known: object) -> HostArray:
        changes = y - y.mean(axis=0)
        weighted = changes * (changes**2).sum(axis=0)
        return backend.to_host(xp.where(xp.isfinite(weighted), weighted, 0.0).sum(axis=1))

    return slice(0, _frames_before_rise(np.sum(voxels.in_chunks(weighted_sum, backend), axis=0)))


def about_baseline(baseline: slice) -> str:
    return f"the first {baseline.stop} frame(s) come before the bolus; see --baseline-frames"
