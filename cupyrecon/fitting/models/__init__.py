"""The built-in signal models. Each has a file, whose `plan` checks what it is told."""

import importlib

from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.maps import Plan


def plan_of_built_in(model: str, inputs: Inputs) -> Plan:
    """`model` is one of the catalogue's."""
    plan: Plan = importlib.import_module(f"{__name__}.{model.replace('-', '_')}").plan(inputs)
    return plan
