"""A fit's maps as series that can be written, each with its name and unit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array
from cupyrecon.errors import InputError
from cupyrecon.io.writers.series import Quantity, Series
from cupyrecon.mri.placement import SETTINGS, Placement

if TYPE_CHECKING:
    from cupyrecon.api.fit import FitResult

DEVIATION, MISFIT = "_sd", "misfit"  # in the files' names


def file_names(maps: Iterable[str]) -> list[str]:
    """What is added to the output's name."""
    return [*(name + ending for name in maps for ending in ("", DEVIATION)), MISFIT]


def quantities_of(fit: "FitResult") -> dict[Quantity, Array]:
    """In the order of `file_names`."""
    found = {}
    for name, unit in fit.units.items():
        found[Quantity(name, unit)] = fit.maps[name]
        found[Quantity(name + DEVIATION, unit)] = fit.deviations[name]
    return found | {Quantity(MISFIT, ""): fit.misfit}


def placement_of_map(placement: Placement, *, keeps_frames: bool) -> Placement:
    """A map has no one echo time or flip angle."""
    protocol = {k: v for k, v in placement.protocol.items() if k not in SETTINGS}
    placement = replace(placement, protocol=protocol, varying={})
    return placement if keeps_frames else placement.without_times()


def maps_of_result(fit: "FitResult") -> dict[str, Series]:
    placement, maps = placement_of_map(fit.placement, keeps_frames=False), {}
    for quantity, values in quantities_of(fit).items():
        image = on_host(adopt(values, quantity.name))
        if image.ndim not in (2, 3):
            raise InputError(f"only maps of two or three axes are saved; these have {image.shape}")
        if not quantity.name.replace("-", "_").replace("*", "_").isidentifier():
            raise InputError(f"the map's name {quantity.name!r} cannot be part of a file's")
        maps[quantity.name] = replace(
            Series.of([(np.asarray(image)[None], placement)]), quantity=quantity
        )
    return maps
