"""The decay of spin echoes: a · exp(−t/T2)."""

from typing import Any

from cupyrecon.backend.terms import Array
from cupyrecon.fitting.inputs import Inputs, time_constants
from cupyrecon.fitting.least_squares import LeastSquares, relaxation
from cupyrecon.fitting.model import SignalModel

_LONGEST_ECHO = 10.0  # s


def curves(xp: Any, times: Array, T2: Array) -> list[Array]:
    return [xp.exp(times * (-1 / T2))]


def plan(inputs: Inputs) -> LeastSquares:
    times = inputs.relaxation_times("the echo times", _LONGEST_ECHO)
    model = SignalModel(curves, {"T2": time_constants(times)}, units={"T2": "s"})
    return relaxation(model, inputs, times, "echo time (s)")
