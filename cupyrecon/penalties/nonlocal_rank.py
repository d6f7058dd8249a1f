"""Low rank over groups of similar patches (Dong, Shi, Li, Ma and Huang, 2014)."""

import math
from dataclasses import dataclass, field

import numpy as np

from cupyrecon.backend.terms import Array, HostArray, PatchGroups, PatchSearch, Shape, squared
from cupyrecon.penalties.base import Penalty


def _corners(size: int, side: int, stride: int) -> HostArray:
    """Every `stride`-th corner, and the last, so that the patches cover the axis."""
    return np.union1d(np.arange(0, size - side, stride), [size - side]).astype(np.int64)


@dataclass(frozen=True)
class NonlocalLowRank(Penalty):
    """Each frame becomes the average of its patches, after their groups' ranks are shrunk.

    The log-det penalty's weighted thresholding, σ − τ/σ, is p-shrinkage with p = 0. The first
    `convex_iterations` use the nuclear norm instead. Thresholds are multiplied by
    side + √members, as in `LowRank`.
    """

    side: int
    members: int
    stride: int
    reach: int
    regroup_every: int
    convex_iterations: int
    real: bool
    _plans: dict[object, Array] = field(default_factory=dict, kw_only=True, compare=False)

    def _search(self, grid: Shape) -> PatchSearch:
        if "search" not in self._plans:
            corners = [_corners(size, self.side, self.stride) for size in grid]
            window = tuple(min(2 * self.reach + 1, size - self.side + 1) for size in grid)
            firsts = [
                np.clip(corner - self.reach, 0, size - self.side + 1 - extent)
                for corner, size, extent in zip(corners, grid, window, strict=True)
            ]
            references, windows = (
                self.backend.to_device(np.add.outer(rows * grid[1], columns).ravel())
                for rows, columns in (corners, firsts)
            )
            members = min(self.members, math.prod(window))
            self._plans["search"] = PatchSearch(references, windows, window, self.side, members)
        search: PatchSearch = self._plans["search"]
        return search

    def _groups(self, image: Array, frame: int, iteration: int) -> list[PatchGroups]:
        """The frame's groups, in chunks that fit the backend's work space."""
        backend, name = self.backend, f"origins{frame}"
        if iteration % self.regroup_every == 0:
            self.memory[name] = backend.match_patches(image, self._search(image.shape))
            self._plans.pop(name, None)
        if name not in self._plans:
            origins = self.memory[name]
            chunks = backend.chunks(len(origins), origins.shape[1] * self.side**2 * image.itemsize)
            self._plans[name] = [
                PatchGroups.indexed(origins[chunk], self.side, image.size, backend.xp)
                for chunk in chunks
            ]
        groups: list[PatchGroups] = self._plans[name]
        return groups

    def shrink(self, field: Array, threshold: float, iteration: int) -> Array:
        backend, xp, penalty = self.backend, self.backend.xp, 0
        p = 1.0 if iteration < self.convex_iterations else self.p
        members = self._search(field.shape[2:]).members
        threshold *= self.side + math.sqrt(members)
        for frame in range(field.shape[1]):
            image = backend.to_device(field[0, frame].real if self.real else field[0, frame])
            total, coverage = xp.zeros_like(image), xp.zeros(image.shape, image.real.dtype)
            for groups in self._groups(image, frame, iteration):
                stack, means = backend.gather_patches(image, groups)
                penalty = penalty + backend.shrink_singular_values(stack, threshold, p)
                weights = xp.ones(len(stack), coverage.dtype)
                backend.add_patches(total, coverage, stack, means, weights, groups)
            field[0, frame] = total / coverage
        return penalty * (self.stride**2 / (members * self.side**2))  # once for each pixel
