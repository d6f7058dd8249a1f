"""Low rank over groups of similar patches (Dong, Shi, Li, Ma and Huang, 2014)."""

import math
from dataclasses import dataclass, field

import numpy as np

from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array, PatchGroups, PatchSearch, Shape
from cupyrecon.penalties.base import Penalty
from cupyrecon.penalties.low_rank import Band, shrink_groups


@dataclass(frozen=True)
class NonlocalLowRank(Penalty):
    """Each frame becomes the average of its patches, after their groups' ranks are shrunk.

    The log-det penalty's weighted thresholding, σ − τ/σ, is p-shrinkage with p = 0. The first
    `convex_iterations` use the nuclear norm instead.
    """

    side: int
    members: int
    stride: int
    reach: int
    regroup_every: int
    convex_iterations: int
    real: bool
    _plans: dict[str, list[Band]] = field(default_factory=dict, kw_only=True, compare=False)

    def _window(self, grid: Shape) -> Shape:
        return tuple(min(2 * self.reach + 1, size - self.side + 1) for size in grid)

    def _members(self, grid: Shape) -> int:
        return min(self.members, math.prod(self._window(grid)))

    def _search(self, grid: Shape, count: int) -> PatchSearch:
        """The reference patches move at each search, so that their grid leaves no mark."""
        xp, window, axes = self.backend.xp, self._window(grid), []
        for size, extent, pace in zip(grid, window, (1, 2), strict=True):
            last, offset = size - self.side, count * pace % self.stride
            steps = xp.arange(-1, last // self.stride + 2, dtype=np.int64)
            corners = xp.clip(offset + self.stride * steps, 0, last)
            axes.append((corners, xp.clip(corners - self.reach, 0, last + 1 - extent)))
        references, windows = (
            (rows[:, None] * grid[1] + columns).ravel() for rows, columns in zip(*axes, strict=True)
        )
        return PatchSearch(references, windows, window, self.side, self._members(grid))

    def _band(self, origins: Array, chunk: slice, grid: Shape) -> Band:
        """A chunk of groups, indexed over only the rows that its searches can have reached."""
        (height, width), span = grid, self._window(grid)[0] - 1 + self.side
        across = (width - self.side) // self.stride + 3  # references in a row, as in `_search`
        top = (chunk.start // across - 1) * self.stride - self.reach
        lowest = (chunk.stop - 1) // across * self.stride - self.reach
        top, lowest = (min(max(row, 0), height - span) for row in (top, lowest))
        pixels = (lowest + span - top) * width
        groups = PatchGroups.indexed(
            origins[chunk] - top * width, self.side, pixels, self.backend.xp
        )
        return slice(top, lowest + span), groups

    def _groups(self, image: Array, frame: int, iteration: int) -> list[Band]:
        """The frame's groups, in chunks that fit the backend's work space."""
        backend, name = self.backend, f"origins{frame}"
        if iteration % self.regroup_every == 0:
            self.memory[name] = backend.match_patches(
                image, self._search(image.shape, iteration // self.regroup_every)
            )
            self._plans.pop(name, None)
        if name not in self._plans:
            origins = self.memory[name]
            chunks = backend.chunks(len(origins), origins.shape[1] * self.side**2 * image.itemsize)
            self._plans[name] = [self._band(origins, chunk, image.shape) for chunk in chunks]
        return self._plans[name]

    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        p, penalty = 1.0 if iteration < self.convex_iterations else self.p, Tally()
        for frame in range(field.shape[1]):
            values = field[0, frame]
            image = self.backend.to_device(values.real if self.real else values)
            groups = self._groups(image, frame, iteration)
            penalty += shrink_groups(self.backend, image, groups, threshold, p)
            field[0, frame] = image
        members = self._members(field.shape[2:])
        return penalty * (self.stride**2 / (members * self.side**2))  # once for each pixel
