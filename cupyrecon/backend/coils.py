"""Images seen through coils, and their spectra on the grid."""

import math

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.algebra import Algebra
from cupyrecon.backend.terms import Array, Shape


def combined(images: Array, maps: Array | None, backend: Algebra) -> Array:
    """Σ_coils conj(S) · image, from (frames, coils, *grid) and one set of maps."""
    if maps is None:
        return backend.multiply(1.0, images, sum_axis=1)
    return backend.multiply(maps, images, conjugate=True, sum_axis=1)


def seen_by_coils(images: Array, maps: Array | None, backend: Algebra) -> Array:
    """Σ_sets S · image, from (frames, sets, *grid) to (frames, coils, *grid); or `images`."""
    if maps is None:
        return images
    if len(maps) == 1:
        return backend.multiply(maps, images)
    return backend.multiply(maps, images[:, :, None], sum_axis=1)


def for_frames(weights: Array, frames: slice) -> Array:
    """With an axis for the coils."""
    return (weights[frames] if len(weights) > 1 else weights)[:, None]


class CoilDft:
    """weights · F(Σ_sets S x), where F is the unitary centred DFT; and its adjoint.

    Images are (frames, sets, *grid), and spectra (frames, coils, *grid). The maps S are
    (sets, coils, *grid), or None for S = 1. The weights are real, and broadcast to (frames, *grid).
    """

    def __init__(self, backend: Algebra, grid: Shape, dtype: DTypeLike) -> None:
        self.backend, self.grid, self.dtype = backend, grid, np.dtype(dtype)
        self.axes = tuple(range(-len(grid), 0))
        self.centring = self._centring()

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

    def _empty_spectra(self, images: Array, maps: Array | None) -> Array:
        coils = 1 if maps is None else maps.shape[1]
        return self.backend.xp.empty((len(images), coils, *self.grid), self.dtype)

    def _zero_images(self, spectra: Array, maps: Array | None) -> Array:
        sets = 1 if maps is None else len(maps)
        return self.backend.xp.zeros((len(spectra), sets, *self.grid), self.dtype)

    def forward(self, images: Array, maps: Array | None, weights: Array) -> Array:
        backend, spectra = self.backend, self._empty_spectra(images, maps)

        def sample(frames: slice) -> None:
            centred = backend.multiply(self.centring, images[frames], conjugate=True)
            transformed = backend.fft(seen_by_coils(centred, maps, backend), self.axes)
            factors = backend.multiply(for_frames(weights, frames), self.centring)
            backend.multiply(factors, transformed, conjugate=True, out=spectra[frames])

        backend.map_chunks(sample, len(images), 6 * spectra[0].nbytes)
        return spectra

    def adjoint(self, spectra: Array, maps: Array | None, weights: Array, gain: float) -> Array:
        """Of gain · `spectra`, which may be of any type, and may still be on the host."""
        backend, images = self.backend, self._zero_images(spectra, maps)
        image_bytes = 6 * math.prod(self.grid) * self.dtype.itemsize

        def combine(frames: slice) -> None:
            factors = backend.multiply(for_frames(weights, frames), self.centring)
            for coils in backend.chunks(spectra.shape[1], image_bytes):
                samples = backend.scaled(
                    backend.to_device(spectra[frames, coils]), gain, self.dtype
                )
                backend.multiply(factors, samples, out=samples)
                seen = backend.fft(samples, self.axes, inverse=True)
                for own in range(images.shape[1]):
                    total = combined(seen, None if maps is None else maps[own, coils], backend)
                    backend.add_product(images[frames, own], self.centring, total)

        backend.map_chunks(combine, len(spectra), spectra.shape[1] * image_bytes)
        return images
