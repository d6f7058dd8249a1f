"""The decay of gradient echoes: a · exp(−t/T2* − 2πi · B0 · t). Magnitudes have no B0."""

import math
from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.fitting.inputs import Inputs, time_constants
from cupyrecon.fitting.least_squares import LeastSquares, relaxation
from cupyrecon.fitting.model import Range, SignalModel
from cupyrecon.fitting.models import t2

_LONGEST_ECHO = 1.0  # s
_DECAYS = 8  # that the search tries with each frequency, which matters far more
_MOST_FREQUENCIES = 1024


def magnitude_curves(xp: Any, times: Array, T2star: Array) -> list[Array]:
    return t2.curves(xp, times, T2star)


def curves(xp: Any, times: Array, T2star: Array, B0: Array) -> list[Array]:
    return [xp.exp(times * (-1 / T2star - 2j * math.pi * B0))]


def _frequencies(times: HostArray) -> Range:
    """Those that the closest echoes tell apart. Beyond them, evenly spaced echoes wrap around."""
    steps = np.diff(np.unique(times))
    if not len(steps):
        return Range(-1, 1)
    is_even = bool(np.ptp(steps) < 0.02 * steps.mean())
    step = steps.mean() if is_even else steps.min()
    points = min(_MOST_FREQUENCIES, 4 * round(1 + np.ptp(times) / step))
    return Range(-0.5 / step, 0.5 / step, points, periodic=is_even)


def plan(inputs: Inputs) -> LeastSquares:
    times = inputs.relaxation_times("the echo times", _LONGEST_ECHO)
    decays, name = time_constants(times), "echo time (s)"
    of_magnitudes = SignalModel(magnitude_curves, {"T2star": decays}, units={"T2star": "s"})
    if not inputs.is_complex or inputs.use_phase is False:
        return relaxation(of_magnitudes, inputs, times, name)
    ranges = {"T2star": decays._replace(points=_DECAYS), "B0": _frequencies(times)}
    model = SignalModel(curves, ranges, units={"T2star": "s", "B0": "Hz"})
    return relaxation(model, inputs, times, name, magnitude_model=of_magnitudes)
