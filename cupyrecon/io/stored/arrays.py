"""Images in plain arrays: NumPy's, MATLAB's and BART's. A record tells what their axes are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.arrays.conventions import bart_axes
from cupyrecon.io.assembly.labelled import PARTS, SPACE, Labelled, parse_axes
from cupyrecon.io.readers.array_files import open_container, read_array
from cupyrecon.io.readers.cfl import DIMENSION_OF
from cupyrecon.io.readers.containers import values_of
from cupyrecon.io.readers.formats import split_reference
from cupyrecon.io.stored.images import Images, in_order
from cupyrecon.io.writers.timing import BIDS_NAMES
from cupyrecon.mri.placement import VENC, Placement

_TIMING = (*BIDS_NAMES.values(), "RepetitionTime", "VolumeTiming", "TriggerTime", VENC)


def _recorded_parts(record: Mapping[str, Any]) -> list[str]:
    """The axes of which the run had several. Records of 0.2.0 and earlier list only the parts."""
    if shape := record.get("series", {}).get("shape"):
        return [axis for axis, size in zip(PARTS, shape, strict=False) if size > 1]
    indices = [part["index"] for part in record.get("parts", [])]
    has_second_time = any(
        len(part.get("gating", {}).get("axes", ())) > 1 for part in record.get("parts", [])
    )
    several = {axis for axis in PARTS if len({index.get(axis) for index in indices}) > 1}
    return [axis for axis in PARTS if axis in several or (axis == "set" and has_second_time)]


def _labelled(array: HostArray, kind: str, record: Mapping[str, Any]) -> Labelled:
    if kind == "cfl":
        return bart_axes(array, "kspace", off_grid=False)
    outer = [*_recorded_parts(record), "frame"]
    if array.ndim == 2 and not record:
        return Labelled(array, SPACE[:2])
    if array.ndim - len(outer) not in (2, 3):
        raise InputError(
            f"an array of shape {array.shape} is no image series. Name its axes with --axes"
        )
    space = SPACE[: array.ndim - len(outer)]
    return Labelled(array, (*space, *outer[::-1]) if kind.startswith("mat") else (*outer, *space))


def _placements(values: HostArray, record: Mapping[str, Any], plain: Placement) -> list[Placement]:
    stated = record.get("series", {})
    shape = stated.get("shape", [])
    if (*shape[2:3], *shape[4:]) != (values.shape[2], *values.shape[4:]):
        return [plain] * values.shape[2]
    return [replace(plain, **geometry) for geometry in stated["geometry"]]


def read_arrays(reference: str, axes: str | None, record: Mapping[str, Any]) -> Images:
    """With no record and no `axes`, frames come first in NumPy's files, and last in MATLAB's."""
    container = open_container(split_reference(reference)[0])
    array = read_array(reference, "the series")
    if axes:
        labelled = Labelled.fit(array, parse_axes(axes, "axes"), "the series")
    else:
        labelled = _labelled(array, container.format, record)
    plain = Placement()
    if container.format == "cfl" and not axes:
        space = [n for n, axis in enumerate(SPACE) if labelled.size(axis) > 1]
        plain = Placement(bart_dims=(DIMENSION_OF["frame"], *space)) if len(space) > 1 else plain
        if labelled.size("frame") == 1 and "echo" not in _recorded_parts(record):
            labelled = labelled.renamed({"echo": "frame"})  # BART keeps any contrasts as echoes
    beside = {n: np.squeeze(values_of(container.get(n))) for n in _TIMING if n in container.names}
    values = in_order(labelled)
    return Images(values, _placements(values, record, plain), beside)
