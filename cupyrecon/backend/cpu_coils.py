"""Launching kernels/cpu/coil_dft.cpp."""

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.coils import CoilDft, for_frames
from cupyrecon.backend.cpu_fft import fft_plan
from cupyrecon.backend.launched import KernelBackend
from cupyrecon.backend.terms import Array, Shape


class PlanarCoilDft(CoilDft):
    """For a grid of two axes, whose lengths have small factors."""

    def __init__(self, backend: KernelBackend, grid: Shape, dtype: DTypeLike, lanes: int) -> None:
        super().__init__(backend, grid, dtype)
        (down, row_at), (across, column_at) = (fft_plan(size, dtype, lanes) for size in grid)
        self._launch, self._ffts = backend.launch, (row_at, np.argsort(column_at), *down, *across)

    def _run(
        self, images: Array, spectra: Array, maps: Array | None, weights: Array, *, back: bool
    ) -> None:
        weights = np.ascontiguousarray(np.broadcast_to(weights, (*weights.shape[:2], self.grid[1])))
        strides = (weights[0].size * (len(weights) > 1), self.grid[1] * (weights.shape[1] > 1))
        counts = (len(images), 0 if maps is None else maps.shape[1], images.shape[1])
        maps = images[:0] if maps is None else np.ascontiguousarray(maps, self.dtype)
        arguments = (images, spectra, back, maps, self.centring, weights, *strides, *counts)
        self._launch("coil_dft", 4 * spectra.size, *arguments, *self._ffts)

    def forward(self, images: Array, maps: Array | None, weights: Array) -> Array:
        spectra = self._empty_spectra(images, maps)
        self._run(np.ascontiguousarray(images, self.dtype), spectra, maps, weights, back=False)
        return spectra

    def adjoint(self, spectra: Array, maps: Array | None, weights: Array, gain: float) -> Array:
        if not isinstance(spectra, np.ndarray) or spectra.dtype != self.dtype:
            return super().adjoint(spectra, maps, weights, gain)  # it converts a chunk at a time
        images = self._zero_images(spectra, maps)
        copied_bytes = 0 if spectra.flags.c_contiguous else 4 * spectra[0].nbytes
        for frames in self.backend.chunks(len(spectra), copied_bytes):
            own, scales = np.ascontiguousarray(spectra[frames]), for_frames(weights, frames)[:, 0]
            self._run(images[frames], own, maps, scales * gain, back=True)
        return images
