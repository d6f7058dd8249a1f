"""Fourier samples on a grid, seen through coils."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, real_dtype
from cupyrecon.operators.coils import CoilEncoding, combined, seen_by_coils


def centred_fft(x: Array, axes: Shape, *, inverse: bool = False, xp: Any = np) -> Array:
    """The unitary DFT, with the origin at index n // 2 in both domains."""
    transform = xp.fft.ifftn if inverse else xp.fft.fftn
    return xp.fft.fftshift(transform(xp.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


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
        self.axes = tuple(range(1 - len(shape), 0))
        # An axis that is sampled whole then needs no FFT in the normal operator.
        self._host_mask = mask = collapse_constant_axes(mask)
        self.mask, self._heaviest = backend.to_device(mask, real_dtype(dtype)), float(mask.max())

    @functools.cached_property
    def _taken(self) -> Array:
        return self.backend.to_device(self._host_mask != 0, real_dtype(self.dtype))

    @staticmethod
    def _mask(mask: Array, frames: slice) -> Array:
        """For these frames, with an axis for the coils."""
        return (mask[frames] if len(mask) > 1 else mask)[:, None]

    def forward(self, x: Array) -> Array:
        backend, images = self.backend, self.by_set(x)
        centring = backend.conjugate(self._centring)
        out = backend.xp.empty((len(x), self.coils, *self.grid), self.dtype)

        def sample(frames: slice) -> None:
            seen = seen_by_coils(backend.multiply(centring, images[frames]), self.maps, backend)
            factors = backend.multiply(self._mask(self._taken, frames), centring)
            backend.multiply(factors, backend.fft(seen, self.axes), out=out[frames])

        backend.map_chunks(sample, len(x), 6 * out[0].nbytes)
        return out

    @functools.cached_property
    def _centring(self) -> Array:
        """exp(−2πi c (k − c/2) / n) / ⁴√n along each axis, with c = n // 2.

        A plain inverse DFT between two of these is the centred, unitary one. Nothing is moved.
        """
        phases = {}
        for size in set(self.grid):
            half_turns = (size // 2) * (2 * np.arange(size) - size // 2) % (2 * size) / size
            phases[size] = self.backend.to_device(
                np.exp(-1j * np.pi * half_turns) / size**0.25, self.dtype
            )
        product = phases[self.grid[0]]
        for size in self.grid[1:]:
            product = self.backend.multiply(product[..., None], phases[size])
        return product

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        backend, centring = self.backend, self._centring
        out = backend.xp.zeros((len(data), self.sets, *self.grid), self.dtype)
        image_bytes = 6 * math.prod(self.grid) * self.dtype.itemsize

        def combine(frames: slice) -> None:
            weights = backend.multiply(self._mask(self.mask, frames), centring)
            for coils in backend.chunks(data.shape[1], image_bytes):
                samples = backend.scaled(backend.to_device(data[frames, coils]), gain, self.dtype)
                backend.multiply(weights, samples, out=samples)
                images = backend.fft(samples, self.axes, inverse=True)
                for own in range(self.sets):
                    maps = None if self.maps is None else self.maps[own, coils]
                    backend.add_product(out[frames, own], centring, combined(images, maps, backend))

        backend.map_chunks(combine, len(data), data.shape[1] * image_bytes)
        return out.reshape(self.shape)

    def transfer(self) -> Array:
        shifted = np.fft.ifftshift(self._host_mask, self.axes)
        return self.backend.to_device(shifted, real_dtype(self.dtype))

    def spectrum(self) -> Array | None:
        return self.transfer() if self.maps is None else None

    def norm(self, normal: LinearMap) -> float:
        # Sets that are not orthogonal add up, by an amount that has to be measured.
        return self._heaviest if self.sets == 1 else super().norm(normal)
