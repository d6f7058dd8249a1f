"""Fourier samples on a grid, seen through coils."""

import functools

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, real_dtype
from cupyrecon.operators.coils import CoilEncoding


def centred_fft(x: Array, axes: Shape, *, inverse: bool = False) -> Array:
    """The unitary DFT, with the origin at index n // 2 in both domains."""
    transform = np.fft.ifftn if inverse else np.fft.fftn
    return np.fft.fftshift(transform(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def collapse_constant_axes(mask: HostArray) -> HostArray:
    """`mask` with length 1 on each axis that it does not vary along."""
    for axis in range(mask.ndim):
        first = mask[(*[slice(None)] * axis, slice(1))]
        mask = first if (mask == first).all() else mask
    return mask


class CartesianEncoding(CoilEncoding):
    """A x = F(S x) where `mask` is not zero, from (frames, *grid) to (frames, coils, *grid).

    `mask` is a host array that broadcasts to the series. Its values are the samples' weights W.
    """

    def __init__(
        self, shape: Shape, mask: HostArray, maps: Array | None, backend: Backend, dtype: DTypeLike
    ) -> None:
        super().__init__(shape, maps, backend, dtype)
        self._dft = backend.coil_dft(self.grid, dtype)
        self.axes = self._dft.axes
        # An axis that is sampled whole then needs no FFT in the normal operator.
        self._host_mask = mask = collapse_constant_axes(mask)
        self.mask, self._heaviest = backend.to_device(mask, real_dtype(dtype)), float(mask.max())

    @property
    def weights(self) -> HostArray:
        """It broadcasts to the unknown's (frames, *grid)."""
        return self._host_mask

    @functools.cached_property
    def _taken(self) -> Array:
        return self.backend.to_device(self._host_mask != 0, real_dtype(self.dtype))

    def forward(self, x: Array) -> Array:
        return self._dft.forward(self.by_set(x), self.maps, self._taken)

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        return self._dft.adjoint(data, self.maps, self.mask, gain).reshape(self.shape)

    def coil_images(self, data: Array, gain: float = 1.0) -> HostArray:
        weighted = gain * data * self._host_mask[:, None]
        return np.asarray(centred_fft(weighted, self.axes, inverse=True))

    def transfer(self, shares: HostArray | None = None) -> Array:
        weights = self._host_mask if shares is None else self._host_mask * shares
        shifted = np.fft.ifftshift(weights, self.axes)
        return self.backend.to_device(shifted, real_dtype(self.dtype))

    def spectrum(self) -> Array | None:
        return self.transfer() if self.maps is None else None

    def norm(self, normal: LinearMap) -> float:
        # Sets that are not orthogonal add up, by an amount that has to be measured.
        return self._heaviest if self.sets == 1 else super().norm(normal)
