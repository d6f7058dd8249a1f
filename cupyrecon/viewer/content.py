"""A series and its maps as the data of a page."""

import base64
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.io.writers.series import Frames, Plane, Series
from cupyrecon.io.writers.timing import AXES, setting_of, varying_axes
from cupyrecon.mri.placement import CLOCK
from cupyrecon.viewer.reduction import Extent

_NAN = 65535  # among the whole numbers that a series is stored as
_AXIS_NAMES = {
    "EchoTime": "echo time (s)",
    "InversionTime": "inversion time (s)",
    "FlipAngle": "flip angle (degrees)",
    "RepetitionTime": "TR (s)",
    CLOCK: "time (s)",
}


def _spread(count: int, kept: int) -> list[int]:
    return (
        [count // 2] if kept == 1 else np.rint(np.linspace(0, count - 1, kept)).astype(int).tolist()
    )


def _text(values: HostArray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _binned(image: HostArray, side: int) -> HostArray:
    """Complex values count by their magnitudes. A block's NaNs are left out of its mean."""
    image = np.asarray(np.abs(image) if image.dtype.kind == "c" else image, np.float32)
    is_finite, starts = np.isfinite(image), [np.arange(0, n, side) for n in image.shape]
    sums, counts = (
        np.add.reduceat(np.add.reduceat(own, starts[0], 0), starts[1], 1)
        for own in (np.where(is_finite, image, 0), is_finite.astype(np.float32))
    )
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _by_echo_and_set(series: Series) -> dict[str, list[Plane]]:
    def label(plane: Plane) -> str:
        index = plane.placement.index
        sizes = zip(AXES, series.shape[:2], strict=False)
        return ", ".join(f"{axis} {index.get(axis, 0)}" for axis, size in sizes if size > 1)

    return {name: list(own) for name, own in itertools.groupby(series.planes(), label)}


def _played(series: Series) -> tuple[Series, str, list[float]]:
    """With its echoes or sets as its frames, if it has no others. And what varies along those."""
    axis = 2 if series.frames > 1 else int(series.shape[1] > 1)
    count = (*series.shape[:2], series.frames)[axis]
    name, values = AXES[axis] if count > 1 else "frame", np.arange(count, dtype=float)
    for keyword in reversed(_AXIS_NAMES):
        if axis in varying_axes(own := setting_of(series, keyword)):
            name, values = _AXIS_NAMES[keyword], np.moveaxis(own, axis, 2)[0, 0]
    if axis < 2 and count > 1:
        firsts = {key: own for key, own in series.placements.items() if not key[axis]}
        parts: dict[Shape, Frames] = {
            key: np.concatenate(
                [series.part((*key[:axis], n, *key[axis + 1 :]))[:] for n in range(count)]
            )
            for key in firsts
        }
        series = replace(series, parts=parts, placements=firsts)
    return series, name, np.nan_to_num(values).tolist()


def _voxel_numbers(series: Series) -> list[list[list[int]]]:
    """For each plane: the x and y of its first pixel, and of those below and beside that."""
    places = np.indices(series.grid, np.int32)[:2]
    planes = replace(series, parts=dict.fromkeys(series.parts, places)).planes()
    corners = (
        np.asarray(own.frames).take([0, 1], 1, mode="clip").take([0, 1], 2, mode="clip")
        for own in planes
    )
    return [own[:, [0, 1, 0], [0, 0, 1]].T.tolist() for own in corners]


def _range(stacks: Sequence[HostArray], shares: list[float]) -> list[float]:
    values = np.concatenate([own[np.isfinite(own)] for own in stacks])
    return (
        np.quantile(values.astype(float), shares).tolist() if len(values) else [0.0] * len(shares)
    )


def _layer(
    values: Series, slices: list[int], frames: list[int], whole: Extent, side: int
) -> dict[str, Any]:
    assert values.quantity is not None
    planes = next(iter(_by_echo_and_set(values).values()))
    frames = frames if values.frames == whole.frames else [0]
    stacks = [np.array([_binned(planes[n].frames[t], side) for t in frames]) for n in slices]
    return values.quantity._asdict() | {
        "window": _range(stacks, [0.02, 0.98]),
        "slices": [_text(own, "<f4") for own in stacks],
    }


def content_of(series: Series, maps: Sequence[Series], most_values: int) -> dict[str, Any]:
    """The `maps` have the series' slices and grid."""
    series, axis_name, axis = _played(series)
    groups = _by_echo_and_set(series)
    first = next(iter(groups.values()))
    groups = {name: own for name, own in groups.items() if len(own) == len(first)}
    short, long = sorted(series.grid[:2])
    whole = Extent(
        len(groups), len(first), series.frames, long, short, sum(own.frames for own in maps)
    )
    kept = whole.within(most_values)
    slices, frames = _spread(whole.slices, kept.slices), _spread(whole.frames, kept.frames)
    side, numbers = kept.binning(whole), _voxel_numbers(series)
    stacks = {
        name: [np.array([_binned(planes[n].frames[t], side) for t in frames]) for n in slices]
        for name, planes in list(groups.items())[: kept.series]
    }
    least, white, most = _range([own for group in stacks.values() for own in group], [0, 0.998, 1])
    step = (most - least) / (_NAN - 1) or 1.0

    def stored(stack: HostArray) -> str:
        return _text(np.nan_to_num(np.rint((stack - least) / step), nan=_NAN), "<u2")

    return {
        "reduced": kept.losses(whole),
        "axis": {"name": axis_name, "values": [axis[t] for t in frames], "numbers": frames},
        "seconds": (series.first.frame_seconds or 0.15) * whole.frames / kept.frames,
        "unit": series.quantity.unit if series.quantity else "",
        "scale": {"least": least, "step": step, "nan": _NAN},
        "window": [min(least, 0), white if white > min(least, 0) else most or 1],
        "binning": side,
        "slices": [
            {
                "number": n,
                "shape": stack.shape[1:],
                "aspect": float(np.linalg.norm(first[n].down) / np.linalg.norm(first[n].across)),
                "voxels": numbers[n],
            }
            for n, stack in zip(slices, next(iter(stacks.values())), strict=True)
        ],
        "series": [
            {"name": name, "slices": list(map(stored, own))} for name, own in stacks.items()
        ],
        "maps": [_layer(own, slices, frames, whole, side) for own in maps],
    }
