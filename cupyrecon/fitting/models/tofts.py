"""The Tofts model: C(t) = Ktrans ∫ Cp(τ) exp(−kep (t − τ)) dτ, with kep = Ktrans / ve."""

from typing import Any

from cupyrecon.backend.terms import Array
from cupyrecon.fitting.input_function import InputFunction
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.kinetics import Kinetics


def compartments(aif: InputFunction, xp: Any, times: Array, kep: Array) -> list[Array]:
    return [aif.in_tissue(xp, times, kep)]


def plan(inputs: Inputs) -> Kinetics:
    return Kinetics.of(inputs, compartments, "ve")
