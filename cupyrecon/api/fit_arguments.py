"""The arguments of `fit`, checked and joined with what the scan itself states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.fitting.catalogue import LONGEST_T1, MODELS, PARKER, RULES, require_taken
from cupyrecon.fitting.concentration import B1, T1
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.maps import Plan
from cupyrecon.fitting.model import SignalModel
from cupyrecon.fitting.models import plan_of_built_in
from cupyrecon.fitting.own_models import plan_of
from cupyrecon.mri.placement import VENC
from cupyrecon.parameters import checked, choice

_LARGEST_B1 = 5.0  # a map whose median is beyond this is in per cent
MOST_REGIONS = 2000
_LISTS = ("times", "flip_angles", "tr", "venc", "aif_times")


def _real(value: Any, name: str) -> HostArray:
    array = on_host(adopt(value, name))
    if array.dtype.kind == "c" and np.nan_to_num(array.imag).any():
        raise InputError(f"{name} must be real")
    return np.asarray(array.real, float)


def _numbers(value: Any, name: str) -> HostArray:
    array = _real(value, name)
    if array.squeeze().ndim > 1 or not array.size:
        raise InputError(f"{name} must be a list of numbers, not an array of shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array.ravel()


def _over_grid(value: Any, name: str, grid: Shape) -> HostArray:
    """Flattened. Axes of length 1 do not matter."""
    array = _real(value, name)
    if array.squeeze().shape != tuple(n for n in grid if n != 1):
        raise InputError(f"{name} has shape {array.shape}, but the series' grid is {grid}")
    return array.ravel()


def _marked(value: Any, name: str, grid: Shape) -> HostArray:
    if not (marks := np.nan_to_num(_over_grid(value, name, grid)) != 0).any():
        raise InputError(f"{name} is empty: it marks no voxel")
    return np.asarray(marks)


def _value_or_map(value: Any, name: str, grid: Shape, most: float, hint: str) -> HostArray:
    """Voxels that it leaves at 0 or NaN cannot be fitted."""
    array = _real(value, name)
    array = array.ravel() if array.size == 1 else _over_grid(array, name, grid)
    if not (is_known := np.isfinite(array) & (array > 0)).any():
        raise InputError(f"{name} has no value above 0")
    if (typical := np.median(array[is_known])) > most:
        raise InputError(f"{name} is about {typical:.4g}, and at most {most:g} is taken. {hint}")
    return np.broadcast_to(np.where(is_known, array, np.nan), int(np.prod(grid)))


def _regions(roi: Any, grid: Shape) -> dict[str, HostArray]:
    if isinstance(roi, Mapping):
        return {str(name): _marked(own, f"the region {name!r}", grid) for name, own in roi.items()}
    labels = np.where(_marked(roi, "roi", grid), _over_grid(roi, "roi", grid), 0)
    found = np.unique(labels[labels != 0])
    if (found != np.rint(found)).any() or len(found) > MOST_REGIONS:
        raise InputError(
            f"roi must number its regions with whole numbers, and have at most {MOST_REGIONS}"
        )
    return {f"{label:.0f}": labels == label for label in found}


def _from_scan(model: str | SignalModel, stated: Mapping[str, HostArray]) -> dict[str, Any]:
    """The arguments that a scan's settings, by DICOM keyword, stand for."""
    if isinstance(model, SignalModel):
        return {}
    own = MODELS[model]
    varying = (stated[key] for key in own.varies if key in stated and np.ptp(stated[key]))
    found = {"times": next(varying, None), "flip_angles": stated.get("FlipAngle")}
    found |= {"tr": stated.get("RepetitionTime"), "venc": stated.get(VENC)}
    return {name: value for name, value in found.items() if name in own.takes}


@dataclass(frozen=True)
class Request:
    """A fit that is ready to run. Arrays lie over the flattened grid."""

    plan: Plan
    inputs: Inputs
    mask: HostArray | None
    regions: Mapping[str, HostArray]

    @property
    def known(self) -> dict[str, HostArray]:
        maps = {T1: self.inputs.t1, B1: self.inputs.b1}
        return {name: own for name, own in maps.items() if own is not None}

    @classmethod
    def of(
        cls,
        model: str | SignalModel,
        series: Inputs,
        grid: Shape,
        arguments: Mapping[str, Any],
        stated: Mapping[str, HostArray],
    ) -> "Request":
        """`series` describes the series alone. The `arguments` overrule what the scan `stated`."""
        given = {name: value for name, value in arguments.items() if value is not None}
        require_taken(model if isinstance(model, str) else None, given)
        given = {k: v for k, v in _from_scan(model, stated).items() if v is not None} | given
        fields = {name: _numbers(given[name], name) for name in _LISTS if name in given}
        fields |= {name: checked(name, given[name], RULES[name]) for name in RULES if name in given}
        if T1 in given:
            fields[T1] = _value_or_map(
                given[T1], T1, grid, LONGEST_T1, "Give it in seconds, not ms"
            )
        if B1 in given:
            hint = "Give the true flip angle over the nominal one, not per cent"
            fields[B1] = _value_or_map(given[B1], B1, grid, _LARGEST_B1, hint)
        if "aif_region" in given:
            fields["aif_region"] = np.flatnonzero(_marked(given["aif_region"], "aif_region", grid))
        if isinstance(aif := given.get("aif"), str):
            fields["aif"] = checked("aif", aif, choice(PARKER))
        elif aif is not None:
            fields["aif"] = _numbers(aif, "aif")
        inputs = replace(series, is_masked="mask" in given, **fields)  # type: ignore[arg-type]
        plan = plan_of_built_in(model, inputs) if isinstance(model, str) else plan_of(model, inputs)
        mask = _marked(given["mask"], "the mask", grid) if "mask" in given else None
        regions = _regions(given["roi"], grid) if "roi" in given else {}
        for name, inside in regions.items():
            if mask is not None and not (inside & mask).any():
                raise InputError(f"the region {name!r} lies wholly outside the mask")
        return cls(plan, inputs, mask, regions)
