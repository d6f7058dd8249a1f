"""The reconstructed parts of a scan, put together for writing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.labelled import PARTS
from cupyrecon.mri.acquisition import Placement

# With no geometry, rows run down the screen and columns across it, as when an array is plotted.
_AS_PLOTTED = ((0.0, 1.0, 0.0), (1.0, 0.0, 0.0), (0.0, 0.0, 1.0))


def number_in(protocol: Mapping[str, str], keyword: str) -> float:
    """0 if the header has none, or has something else there."""
    try:
        value = float(protocol.get(keyword, 0))
    except ValueError:
        return 0.0
    return value if math.isfinite(value) and abs(value) < 1e9 else 0.0


@dataclass(frozen=True)
class Plane:
    """One slice through time, turned as a radiologist expects. Vectors are in mm."""

    frames: HostArray  # (frames, rows, columns)
    corner: HostArray  # the centre of the first pixel
    down: HostArray  # from one row to the next
    across: HostArray
    thickness: float
    placement: Placement


@dataclass(frozen=True)
class Series:
    images: HostArray  # (sets, echoes, slices, frames, *grid)
    placements: dict[Shape, Placement]  # by (set, echo, slice)

    @classmethod
    def of(cls, parts: Sequence[tuple[HostArray, Placement]]) -> "Series":
        """Parts that are missing from a scan are left as zeros. Unnumbered ones become slices."""
        keys = [tuple(placement.index.get(axis, 0) for axis in PARTS) for _, placement in parts]
        if len(set(keys)) < len(keys):
            keys = [(0, 0, number) for number in range(len(parts))]
        ranks = np.stack(
            [np.unique(column, return_inverse=True)[1] for column in np.transpose(keys)], 1
        )
        shapes = {image.shape for image, _ in parts}
        if len(shapes) > 1 or len(min(shapes)) not in (3, 4):
            raise InputError(
                f"images must share one shape, (frames, *grid); these have {sorted(shapes)}"
            )
        images = np.zeros(
            (*ranks.max(axis=0) + 1, *shapes.pop()), np.result_type(*(i.dtype for i, _ in parts))
        )
        for rank, (image, _) in zip(ranks, parts, strict=True):
            images[tuple(rank)] = image
        return cls(
            images, {tuple(map(int, rank)): p for rank, (_, p) in zip(ranks, parts, strict=True)}
        )

    @property
    def first(self) -> Placement:
        return self.placements[min(self.placements)]

    @property
    def grid(self) -> Shape:
        return self.images.shape[4:]

    @property
    def acquisition_type(self) -> str:
        return "3D" if len(self.grid) == 3 or self.first.stack else "2D"

    def without_single_parts(self) -> HostArray:
        """The images, less the axes for set, echo and slice that have length 1."""
        return self.images.squeeze(tuple(a for a in range(3) if self.images.shape[a] == 1))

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
            affine, volume = self.affine(key), self.images[key].reshape(-1, *(*self.grid, 1)[:3])
            steps, normal = [affine[:3, 0], affine[:3, 1]], np.abs(affine[:3, 2]).argmax()
            # Left is to the right on screen, and the front or the head is at the top.
            across = np.array([0, 1, 0] if normal == 0 else [1, 0, 0])
            down = np.array([0, 1, 0] if normal == 2 else [0, 0, -1])
            if abs(steps[0] @ across) / np.linalg.norm(steps[0]) > abs(
                steps[1] @ across
            ) / np.linalg.norm(steps[1]):
                volume, steps = volume.swapaxes(1, 2), steps[::-1]
            corner = affine[:3, 3]
            for axis, wanted in enumerate((down, across)):
                if steps[axis] @ wanted < 0:
                    corner = corner + steps[axis] * (volume.shape[axis + 1] - 1)
                    volume, steps[axis] = np.flip(volume, axis + 1), -steps[axis]
            thickness = float(np.linalg.norm(affine[:3, 2]))
            planes += [
                Plane(
                    volume[..., z],
                    corner + z * affine[:3, 2],
                    steps[0],
                    steps[1],
                    thickness,
                    placement,
                )
                for z in range(volume.shape[3])
            ]
        return planes
