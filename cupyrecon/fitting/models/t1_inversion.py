"""Inversion recovery: a − b · exp(−t/T1)."""

from typing import Any

from cupyrecon.backend.terms import Array
from cupyrecon.fitting.inputs import LONGEST_RECOVERY, Inputs, time_constants
from cupyrecon.fitting.least_squares import LeastSquares, relaxation
from cupyrecon.fitting.model import SignalModel


def curves(xp: Any, times: Array, T1: Array) -> list[Array]:
    return [1.0, -xp.exp(times * (-1 / T1))]


def plan(inputs: Inputs) -> LeastSquares:
    times = inputs.relaxation_times("the inversion times", LONGEST_RECOVERY)
    model = SignalModel(curves, {"T1": time_constants(times)}, units={"T1": "s"})
    return relaxation(model, inputs, times, "inversion time (s)", amplitudes=2, magnitudes="fold")
