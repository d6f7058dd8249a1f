"""An inversion recovery that its readouts hasten, as in MOLLI: a − b · exp(−t/T1*).

T1 = T1* · (b/a − 1), for small flip angles and a full inversion (Deichmann and Haase, 1992).
"""

from typing import Any

from cupyrecon.backend.terms import Array
from cupyrecon.fitting.inputs import LONGEST_RECOVERY, Inputs, time_constants
from cupyrecon.fitting.least_squares import LeastSquares, relaxation
from cupyrecon.fitting.model import SignalModel
from cupyrecon.fitting.models import t1_inversion


def curves(xp: Any, times: Array, T1star: Array) -> list[Array]:
    return t1_inversion.curves(xp, times, T1star)


def maps(amplitudes: list[Array], T1star: Array) -> dict[str, Array]:
    a, b = amplitudes
    return {"T1": T1star * ((b / a).real - 1), "T1star": T1star}


def plan(inputs: Inputs) -> LeastSquares:
    times = inputs.relaxation_times("the inversion times", LONGEST_RECOVERY)
    units = {"T1": "s", "T1star": "s"}
    model = SignalModel(curves, {"T1star": time_constants(times)}, maps, units)
    return relaxation(model, inputs, times, "inversion time (s)", amplitudes=2, magnitudes="fold")
