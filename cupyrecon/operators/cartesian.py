"""Fourier samples on a grid, seen through coils."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, real_dtype
from cupyrecon.operators.base import Operator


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


class CartesianEncoding(Operator):
    """A x = mask · F(S x), from (frames, *grid) to (frames, coils, *grid).

    `mask` is a host array that broadcasts to the series. `maps` S is on the device, with a root
    sum of squares of at most 1, or None for S = 1.
    """

    def __init__(
        self, shape: Shape, mask: HostArray, maps: Array | None, backend: Backend, dtype: DTypeLike
    ) -> None:
        super().__init__(shape, backend, dtype)
        self.maps, self.axes = maps, tuple(range(1 - len(shape), 0))
        # An axis that is sampled whole then needs no FFT in the normal operator.
        self.mask = backend.to_device(collapse_constant_axes(mask), real_dtype(dtype))

    def _mask(self, frames: slice) -> Array:
        return (self.mask[frames] if len(self.mask) > 1 else self.mask)[:, None]

    def forward(self, x: Array) -> Array:
        xp, coils = self.backend.xp, 1 if self.maps is None else len(self.maps)
        out = xp.empty((len(x), coils, *x.shape[1:]), self.dtype)
        for frames in self.backend.chunks(len(x), 6 * out[0].nbytes):
            seen = x[frames, None] if self.maps is None else x[frames, None] * self.maps
            out[frames] = centred_fft(seen, self.axes, xp=xp) * self._mask(frames)
        return out

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        backend, xp = self.backend, self.backend.xp
        out = xp.zeros(self.shape, self.dtype)
        image_bytes = 6 * math.prod(self.shape[1:]) * self.dtype.itemsize

        def combine(frames: slice) -> None:
            for coils in backend.chunks(data.shape[1], image_bytes):
                # Scaled before it is rounded: double-precision data may not fit in single.
                samples = (backend.to_device(data[frames, coils]) * gain).astype(self.dtype)
                images = centred_fft(samples * self._mask(frames), self.axes, inverse=True, xp=xp)
                if self.maps is not None:
                    images *= self.maps[coils].conj()
                out[frames] += images.sum(axis=1)

        backend.map_chunks(combine, len(data), data.shape[1] * image_bytes)
        return out

    def _uncentred_mask(self) -> Array:
        return self.backend.xp.fft.ifftshift(self.mask, self.axes)

    def plan_normal(self) -> LinearMap:
        return self.backend.convolution(self._uncentred_mask(), self.maps, self.shape[1:])

    def spectrum(self) -> Array | None:
        return self._uncentred_mask() if self.maps is None else None

    def norm(self, normal: LinearMap) -> float:
        return 1.0
