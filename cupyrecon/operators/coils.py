"""What the encodings on and off the grid share: images seen through one or more sets of maps."""

import copy
from abc import abstractmethod
from typing import Self

from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, as_sets
from cupyrecon.operators.base import Operator


def pooled_convolution(
    transfer: Array, maps: Array | None, grid: Shape, backend: Backend
) -> LinearMap:
    """The mean over frames of Aᴴ W A, for a series of one frame. `transfer` has each frame's."""
    return backend.convolution(backend.mean_frame(transfer), maps, grid)


class CoilEncoding(Operator):
    """Fourier samples of the coil images Σ_sets S x, for a `series` of (frames, *grid).

    `maps` S is on the device: (coils, *grid) or (sets, coils, *grid), or None for S = 1. `norm`
    takes it that at each pixel their norm, as a coils-by-sets matrix, is at most 1.

    Each set has an image of its own. They are joined along the grid's first axis, so `shape`
    is (frames, sets · rows, …), and solvers and penalties need not know of them.
    """

    def __init__(
        self, series: Shape, maps: Array | None, backend: Backend, dtype: DTypeLike
    ) -> None:
        super().__init__(series, backend, dtype)
        self.grid = self.shape[1:]
        self._take_maps(maps)

    def _take_maps(self, maps: Array | None) -> None:
        self.maps = None if maps is None else as_sets(maps, self.grid)
        self.sets: int = 1 if self.maps is None else self.maps.shape[0]
        self.coils: int = 1 if self.maps is None else self.maps.shape[1]
        self.shape = (self.shape[0], self.sets * self.grid[0], *self.grid[1:])

    def with_maps(self, maps: Array | None) -> Self:
        """The same sampling, and all that has been planned for it, with other maps."""
        twin = copy.copy(self)
        twin._take_maps(maps)
        return twin

    def by_set(self, x: Array) -> Array:
        """A view of `x` as (frames, sets, *grid)."""
        return x.reshape(len(x), self.sets, *self.grid)

    def keep_plans(self) -> None:
        """For an encoding that is applied again and again, and not only through `plan_normal`."""

    @property
    @abstractmethod
    def weights(self) -> HostArray:
        """W, for each frame of the unknown or for all alike, with any density compensation."""

    @abstractmethod
    def transfer(self) -> Array:
        """Fᴴ W F, as the spectrum that `Backend.convolution` takes."""

    def plan_normal(self) -> LinearMap:
        return self.backend.convolution(self.transfer(), self.maps, self.grid)

    def plan_pooled(self) -> LinearMap:
        return pooled_convolution(self.transfer(), self.maps, self.grid, self.backend)
