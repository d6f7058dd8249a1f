"""The Tofts model with the plasma of the voxel's own vessels: it adds vp · Cp(t)."""

from typing import Any

from cupyrecon.backend.terms import Array
from cupyrecon.fitting.input_function import InputFunction
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.kinetics import Kinetics


def compartments(aif: InputFunction, xp: Any, times: Array, kep: Array) -> list[Array]:
    return [aif.in_tissue(xp, times, kep), aif.in_plasma(xp, times)]


def plan(inputs: Inputs) -> Kinetics:
    return Kinetics.of(inputs, compartments, "ve", "vp")
