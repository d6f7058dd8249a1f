"""Fourier samples on a grid, seen through coils."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, real_dtype
from cupyrecon.operators.coils import CoilEncoding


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
        mask = collapse_constant_axes(mask)
        self.mask, self._heaviest = backend.to_device(mask, real_dtype(dtype)), float(mask.max())

    def _mask(self, frames: slice) -> Array:
        return (self.mask[frames] if len(self.mask) > 1 else self.mask)[:, None]

    def forward(self, x: Array) -> Array:
        xp, images = self.backend.xp, self.by_set(x)
        out = xp.empty((len(x), self.coils, *self.grid), self.dtype)
        for frames in self.backend.chunks(len(x), 6 * out[0].nbytes):
            seen = images[frames]
            if self.maps is not None:
                seen = (seen[:, :, None] * self.maps).sum(axis=1)
            out[frames] = centred_fft(seen, self.axes, xp=xp) * (self._mask(frames) != 0)
        return out

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        backend, xp = self.backend, self.backend.xp
        out = xp.zeros(self.shape, self.dtype)
        image_bytes = 6 * math.prod(self.grid) * self.dtype.itemsize

        def combine(frames: slice) -> None:
            for coils in backend.chunks(data.shape[1], image_bytes):
                # Scaled before it is rounded: double-precision data may not fit in single.
                samples = (backend.to_device(data[frames, coils]) * gain).astype(self.dtype)
                images = centred_fft(samples * self._mask(frames), self.axes, inverse=True, xp=xp)
                for own in range(self.sets):
                    seen = images if self.maps is None else images * self.maps[own, coils].conj()
                    self.by_set(out)[frames, own] += seen.sum(axis=1)

        backend.map_chunks(combine, len(data), data.shape[1] * image_bytes)
        return out

    def transfer(self) -> Array:
        return self.backend.xp.fft.ifftshift(self.mask, self.axes)

    def spectrum(self) -> Array | None:
        return self.transfer() if self.maps is None else None

    def norm(self, normal: LinearMap) -> float:
        # Sets that are not orthogonal add up, by an amount that has to be measured.
        return self._heaviest if self.sets == 1 else super().norm(normal)
