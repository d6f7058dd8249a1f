"""What the encodings on and off the grid share: images seen through one or more sets of maps."""

import copy
from abc import abstractmethod
from typing import Self

from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, as_sets
from cupyrecon.operators.base import Operator


class CoilEncoding(Operator):
    """Fourier samples of the coil images Σ_sets S x, for a `series` of (frames, *grid).

    `maps` S is on the device: (coils, *grid) or (sets, coils, *grid), or None for S = 1. `norm`
    takes it that at each pixel their norm, as a coils-by-sets matrix, is at most 1.

    Each set has an image of its own. They are joined along the grid's first axis, so `shape`
    is (frames, sets · rows, …), and solvers and penalties need not know of them.
    """

    slices = 1  # that are excited together. `sets` counts those of all slices
    mixes_frames = False  # as a basis does, so that its normal operator is no plain convolution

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

    def of_slice(self, maps: Array | None) -> "CoilEncoding":
        """The same sampling of one slice on resonance, which has these maps."""
        return self.with_maps(maps)

    def keep_plans(self) -> None:
        """For an encoding that is applied again and again, and not only through `plan_normal`."""

    @property
    @abstractmethod
    def weights(self) -> HostArray:
        """W, for each frame of the unknown or for all alike, with any density compensation."""

    @abstractmethod
    def coil_images(self, data: Array, gain: float = 1.0) -> HostArray:
        """The adjoint before the coils are combined, from host data: (frames, coils, *grid)."""

    @abstractmethod
    def transfer(self, shares: HostArray | None = None) -> Array:
        """Fᴴ W F, as the spectrum that `Backend.convolution` takes.

        `shares` are real factors on W, which broadcast to (frames, *samples).
        """

    def plan_with(self, transfer: Array) -> LinearMap:
        """The normal operator that has this `transfer`, such as some frames of its own."""
        return self.backend.convolution(transfer, self.maps, self.grid)

    def plan_modulated(self, transfers: Array, factors: Array) -> LinearMap:
        """The sum of `plan_with` over terms, laid out as for `Backend.modulated_convolution`."""
        if not self.mixes_frames:
            return self.backend.modulated_convolution(transfers, factors, self.maps, self.grid)

        def plan(transfer: Array, maps: Array) -> LinearMap:
            return self.with_maps(maps).plan_with(transfer)

        return self.backend.sum_of_terms(plan, transfers, factors, self.maps, self.grid)

    def plan_normal(self) -> LinearMap:
        return self.plan_with(self.transfer())

    def plan_every(self, stride: int) -> LinearMap:
        """The normal operator of the frames [::stride], if each has a transfer of its own."""
        return self.plan_with(self.backend.to_device(self.transfer()[::stride]))

    def plan_pooled(self) -> LinearMap:
        """The mean over frames of Aᴴ W A, for a series of one frame."""
        return self.plan_with(self.backend.mean_frame(self.transfer()))
