"""The reconstructed parts of a scan, put together for writing."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.labelled import PARTS
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.placement import Placement

Frames: TypeAlias = HostArray | Expansion
_RUN_BYTES = 16 << 20

# With no geometry, rows run down the screen and columns across it, as when an array is plotted.
_AS_PLOTTED = ((0.0, 1.0, 0.0), (1.0, 0.0, 0.0), (0.0, 0.0, 1.0))


class Quantity(NamedTuple):
    name: str
    unit: str

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


@dataclass(frozen=True)
class Plane:
    """One slice through time, turned as a radiologist expects. Vectors are in mm."""

    frames: Frames  # (frames, rows, columns)
    corner: HostArray  # the centre of the first pixel
    down: HostArray  # from one row to the next
    across: HostArray
    thickness: float
    placement: Placement


def _key_of(placement: Placement) -> Shape:
    return tuple(placement.index.get(axis, 0) for axis in PARTS)


def _viewed(frames: Frames, view: Callable[[HostArray], HostArray]) -> Frames:
    return frames.viewed(view) if isinstance(frames, Expansion) else view(frames)


def _plane_of(images: HostArray, z: int | None, *, swapped: bool, flipped: Shape) -> HostArray:
    plane = images if z is None else images[..., z]
    return np.flip(plane.swapaxes(-2, -1) if swapped else plane, flipped)


def _with_one_time_axis(image: Frames, placement: Placement) -> list[tuple[Frames, Placement]]:
    """A second time axis is written as sets are; within each set, if there are those too."""
    if not (count := placement.second_time):
        return [(image, placement)]
    first = placement.index.get("set", 0) * count
    series = image.along_second_axis() if isinstance(image, Expansion) else image
    return [
        (own, replace(placement, index={**placement.index, "set": first + n}, second_time=None))
        for n, own in enumerate(series)
    ]


@dataclass(frozen=True)
class Series:
    """Writers take a few frames at a time, since the series of a basis may not fit in memory."""

    parts: dict[Shape, Frames]  # by (set, echo, slice)
    placements: dict[Shape, Placement]
    quantity: Quantity | None = None  # of a map. Its values are real, signed, and may be NaN

    @classmethod
    def of(cls, parts: Sequence[tuple[Frames, Placement]]) -> "Series":
        """Parts that are missing from a scan are left as zeros. Unnumbered ones become slices."""
        if len({_key_of(own) for _, own in parts}) < len(parts):
            parts = [
                (image, replace(own, index={"slice": n})) for n, (image, own) in enumerate(parts)
            ]
        parts = [single for part in parts for single in _with_one_time_axis(*part)]
        keys = [_key_of(placement) for _, placement in parts]
        ranks = np.stack(
            [np.unique(column, return_inverse=True)[1] for column in np.transpose(keys)], 1
        )
        shapes = {image.shape for image, _ in parts}
        if len(shapes) > 1 or len(min(shapes)) not in (3, 4):
            raise InputError(
                f"images must share one shape, (frames, *grid); these have {sorted(shapes)}"
            )
        keys = [tuple(map(int, rank)) for rank in ranks]
        images, placements = zip(*parts, strict=True)
        return cls(dict(zip(keys, images, strict=True)), dict(zip(keys, placements, strict=True)))

    @functools.cached_property
    def shape(self) -> Shape:
        """(sets, echoes, slices, frames, *grid)."""
        return (
            *(np.max(list(self.parts), axis=0) + 1).tolist(),
            *self.parts[min(self.parts)].shape,
        )

    @functools.cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{part.dtype for part in self.parts.values()})

    @property
    def frames(self) -> int:
        return self.shape[3]

    @property
    def shape_without_single_parts(self) -> Shape:
        """A map has an axis of frames only if there are several."""
        outer = 4 if self.quantity else 3
        return (*(n for n in self.shape[:outer] if n > 1), *self.shape[outer:])

    def part(self, key: Shape) -> Frames:
        return self.parts.get(key, np.broadcast_to(self.dtype.type(0), self.shape[3:]))

    def runs(self, key: Shape) -> Iterator[HostArray]:
        """A part's frames, a few at a time."""
        length = max(1, _RUN_BYTES // (math.prod(self.grid) * self.dtype.itemsize))
        for start in range(0, self.frames, length):
            yield np.asarray(self.part(key)[start : start + length], self.dtype)

    def volume(self, set_: int, echo: int, frame: int) -> HostArray:
        """(slices, *grid)."""
        return np.stack([self.part((set_, echo, n))[frame] for n in range(self.shape[2])])

    def whole(self) -> HostArray:
        images = np.empty(self.shape, self.dtype)
        for key in np.ndindex(self.shape[:3]):
            images[key] = self.part(key)[:]
        return images

    @property
    def first(self) -> Placement:
        return self.placements[min(self.placements)]

    @property
    def slice_placements(self) -> list[Placement]:
        """For each slice, that of its first set and echo."""
        firsts = {key[2]: self.placements[key] for key in sorted(self.placements, reverse=True)}
        return [firsts[n] for n in sorted(firsts)]

    @property
    def grid(self) -> Shape:
        return self.shape[4:]

    @property
    def acquisition_type(self) -> str:
        return "3D" if len(self.grid) == 3 or self.first.stack else "2D"

    def affine(self, key: Shape) -> HostArray:
        """From a part's voxel indices, three of them, to mm in DICOM's patient axes."""
        placement, sizes = self.placements[key], np.array((*self.grid, 1)[:3])
        steps = np.transpose(placement.directions or _AS_PLOTTED) * (
            placement.voxel_size or (1, 1, 1)
        )
        centre = np.array(placement.centre)
        lie_apart = any(
            tuple(p.centre) != tuple(self.first.centre) for p in self.placements.values()
        )
        if placement.directions is None and not lie_apart:  # they are then taken to touch
            centre = centre + steps[:, 2] * sizes[2] * key[2]
        return np.vstack([np.column_stack([steps, centre - steps @ (sizes // 2)]), [0, 0, 0, 1]])

    def stack_affine(self) -> tuple[HostArray, bool]:
        """The same for all slices, or slabs, as one volume; and whether that places all truly."""
        by_slice = {key[2]: self.affine(key) for key in sorted(self.placements, reverse=True)}
        first, last, depth = by_slice[0], max(by_slice), (*self.grid, 1)[2]
        affine = first.copy()
        if last and depth == 1:  # single slices may have gaps between them
            affine[:3, 2] = (by_slice[last][:3, 3] - first[:3, 3]) / last
        is_even = abs(np.linalg.det(affine)) > 1e-9 and all(
            np.allclose(own[:, 3], affine @ [0, 0, n * depth, 1], atol=0.05)
            and np.allclose(own[:, :3], first[:, :3], atol=0.05 / max(self.grid))
            for n, own in by_slice.items()
        )
        return (affine if is_even else first), is_even

    def planes(self) -> list[Plane]:
        planes = []
        for key, placement in sorted(self.placements.items()):
            affine, sizes = self.affine(key), list(self.grid[:2])
            steps, normal = [affine[:3, 0], affine[:3, 1]], np.abs(affine[:3, 2]).argmax()
            # Left is to the right on screen, and the front or the head is at the top.
            across = np.array([0, 1, 0] if normal == 0 else [1, 0, 0])
            down = np.array([0, 1, 0] if normal == 2 else [0, 0, -1])
            runs_across = [abs(step @ across) / np.linalg.norm(step) for step in steps]
            if swapped := bool(runs_across[0] > runs_across[1]):
                sizes, steps = sizes[::-1], steps[::-1]
            corner, flipped = affine[:3, 3], []
            for axis, wanted in enumerate((down, across)):
                if steps[axis] @ wanted < 0:
                    corner, steps[axis] = corner + steps[axis] * (sizes[axis] - 1), -steps[axis]
                    flipped.append(axis - 2)
            thickness = float(np.linalg.norm(affine[:3, 2]))
            for z in range(self.grid[2]) if len(self.grid) == 3 else [None]:
                view = functools.partial(_plane_of, z=z, swapped=swapped, flipped=tuple(flipped))
                frames, origin = _viewed(self.parts[key], view), corner + (z or 0) * affine[:3, 2]
                planes.append(Plane(frames, origin, steps[0], steps[1], thickness, placement))
        return planes
