"""Linear filters on the images of an encoding."""

import numpy as np

from cupyrecon.backend.terms import Array, HostArray, Shape, real_dtype
from cupyrecon.operators.coils import CoilEncoding


def gaussian_spectrum(grid: Shape, pixels: float) -> HostArray:
    """Of a blur with this deviation. Its origin is at index 0."""
    squares = sum(k**2 for k in np.ix_(*map(np.fft.fftfreq, grid)))
    return np.asarray(np.exp(-2 * (np.pi * pixels) ** 2 * squares))


class Filter:
    """Sᴴ Fᴴ K F S on images (frames, sets, *grid). Without `maps` S, each image is filtered alone.

    The real `spectrum` K broadcasts to the grid, and has its origin at index 0.
    """

    def __init__(self, spectrum: HostArray, encoding: CoilEncoding, maps: Array | None) -> None:
        backend = self._backend = encoding.backend
        on_device = backend.to_device(spectrum[None], real_dtype(encoding.dtype))
        self._convolve = backend.convolution(on_device, maps, encoding.grid)
        self._frame = encoding.grid if maps is None else encoding.shape[1:]

    def __call__(self, images: Array) -> Array:
        series = self._backend.to_device(images).reshape(-1, *self._frame)
        out = self._backend.xp.empty_like(series)
        self._convolve(series, out)
        return out.reshape(images.shape)
