"""Spoiled gradient echoes at several flip angles, each scaled by the voxel's B1."""

import math
from typing import Any

from cupyrecon.backend.terms import Array
from cupyrecon.errors import InputError
from cupyrecon.fitting.concentration import spoiled_signal
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.least_squares import LeastSquares, relaxation
from cupyrecon.fitting.model import SignalModel

_T1 = (0.005, 20.0)  # s: from an artery's at the peak of a bolus, to five times water's


def plan(inputs: Inputs) -> LeastSquares:
    degrees, tr = inputs.spoiled_settings(one_angle=False)
    if degrees.min() == degrees.max():
        raise InputError(f"too few flip angles: all are {degrees[0]:g}°, and two must differ")

    def curves(xp: Any, degrees: Array, T1: Array, b1: Array = 1.0) -> list[Array]:
        return [spoiled_signal(xp, xp.asarray(tr[:, None]), T1, math.pi / 180 * degrees * b1)]

    model = SignalModel(curves, {"T1": _T1}, units={"T1": "s"})
    return relaxation(model, inputs, degrees, "flip angle (degrees)")
