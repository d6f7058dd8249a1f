"""Gridding of many small 2-D frames in a few launches, by kernels/cuda/tuned/spreading.cu.

cuFINUFFT takes one trajectory at a time, and sorts its points and waits for the device for each.
A frame of a series has too few samples to repay that.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.cuda.library import LibraryBackend
from cupyrecon.backend.fft_lengths import toeplitz_shape
from cupyrecon.backend.gridding import Gridding, lag_slopes
from cupyrecon.backend.spreading import SHARPNESS, deapodisation, fine_length
from cupyrecon.backend.terms import Array, HostArray, Shape

# One thread adds up all the samples that reach a cell, and at the centre of k-space they are many.
_MOST_SAMPLES = 1 << 17
_SIDES = range(12, 2049)  # the kernel must not wrap onto itself, and it counts in 32 bits
_PIXELS_FOR_A_BIN, _MOST_BINS = 4, 128  # along an axis. A bin is then about as wide as the kernel
_AXES = (2, 3)


def suits(grid: Shape, dtype: DTypeLike, samples: int) -> bool:
    is_plane = len(grid) == 2 and all(side in _SIDES for side in grid)
    return is_plane and np.dtype(dtype) == np.complex64 and samples <= _MOST_SAMPLES


def frame_bytes(grid: Shape, coils: int, samples: int) -> int:
    """The fine grids of a frame's coils, or of its point-spread function, with room for an FFT."""
    cells = math.prod(map(fine_length, grid))
    return 8 * (3 * max(coils, 4) * cells + 2 * coils * samples)


class _Sorted(NamedTuple):
    """The tables of `spread_samples`."""

    places: Array
    order: Array
    starts: Array


class SeriesGridding(Gridding):
    home: LibraryBackend

    def __init__(self, home: LibraryBackend, grid: Shape, frame_bytes: int) -> None:
        super().__init__(home, grid, np.complex64)
        self._frame_bytes = frame_bytes
        self._bins = int(np.clip(min(grid) // _PIXELS_FOR_A_BIN, 4, _MOST_BINS))
        self._sorted: tuple[Sequence[HostArray], _Sorted] | None = None

    def for_runs(self, count: int, work: Callable[[slice], object]) -> None:
        for frames in self.home.chunks(count, self._frame_bytes):
            work(frames)

    def _tables(self, trajectory: Sequence[HostArray]) -> _Sorted:
        if self._sorted is None or self._sorted[0] is not trajectory:
            turns, bins = np.asarray(trajectory) * (0.5 / np.pi), self._bins
            places = (turns - np.rint(turns)).astype(np.float32)
            squares = np.minimum((places + 0.5) * bins, bins - 1).astype(np.uint16)
            numbers = squares[..., 0] * bins + squares[..., 1]
            starts = np.zeros((len(numbers), bins**2 + 1), np.int64)
            for own, of_frame in zip(starts, numbers, strict=True):
                np.cumsum(np.bincount(of_frame, minlength=bins**2), out=own[1:])
            order = np.argsort(numbers, kind="stable").astype(np.int64, copy=False)
            self._sorted = trajectory, _Sorted(*map(self.home.to_device, (places, order, starts)))
        return self._sorted[1]

    def _spread(
        self, trajectory: Sequence[HostArray], frames: slice, samples: Array, modes: Shape
    ) -> Array:
        """The image of (frames, count, samples), on the fine grid for so many `modes`."""
        home, tables = self.home, self._tables(trajectory)
        fine = home.xp.empty((*samples.shape[:2], *map(fine_length, modes)), self.dtype)
        layout = (frames.start, *tables.order.shape, *fine.shape, SHARPNESS, self._bins)
        home.launch("spread_samples", fine.size, fine, home.to_device(samples), *tables, *layout)
        return home.fft(fine, _AXES, inverse=True)

    def _interpolated(self, trajectory: Sequence[HostArray], frames: slice, fine: Array) -> Array:
        """The adjoint of `_spread`."""
        home, places = self.home, self._tables(trajectory).places
        samples = home.xp.empty((*fine.shape[:2], places.shape[1]), self.dtype)
        layout = (frames.start, *places.shape[:2], *fine.shape, SHARPNESS)
        home.launch(
            "interpolate_samples", samples.size, samples, home.fft(fine, _AXES), places, *layout
        )
        return samples

    def _cropping(self, modes: Shape, *, is_centred: bool) -> list[Array]:
        """For each axis, the cell of each mode and its gain. Uncentred modes start at 0."""
        tables = []
        for size in modes:
            cells = (np.arange(size, dtype=np.int64) - size // 2) % fine_length(size)
            tables += [
                own if is_centred else np.fft.ifftshift(own) for own in (cells, deapodisation(size))
            ]
        return list(map(self.home.to_device, tables))

    @functools.cached_property
    def _image_cropping(self) -> list[Array]:
        return self._cropping(self.grid, is_centred=True)

    def _crop(self, image: Array, fine: Array, tables: list[Array], *, back: bool = False) -> Array:
        layout = (math.prod(image.shape[:2]), *image.shape[2:], *fine.shape[2:], back)
        self.home.launch("crop_fine_grid", image.size, image, fine, *tables, *layout)
        return fine if back else image

    def grid_frames(self, trajectory: Sequence[HostArray], frames: slice, samples: Array) -> Array:
        fine = self._spread(trajectory, frames, samples, self.grid)
        images = self.home.xp.empty((*samples.shape[:2], *self.grid), self.dtype)
        return self._crop(images, fine, self._image_cropping)

    def sample_frames(self, trajectory: Sequence[HostArray], frames: slice, images: Array) -> Array:
        fine = self.home.xp.zeros((*images.shape[:2], *map(fine_length, self.grid)), self.dtype)
        self._crop(self.home.to_device(images), fine, self._image_cropping, back=True)
        return self._interpolated(trajectory, frames, fine)

    def densities(
        self, trajectory: Sequence[HostArray], frames: slice, weights: HostArray
    ) -> Array:
        home, windows = self.home, []
        for slopes in lag_slopes(self.grid):  # on the fine grid, with both deapodisations
            size, window = len(slopes), np.zeros(fine_length(len(slopes)), np.float32)
            window[np.arange(size) - size // 2] = slopes * deapodisation(size) ** 2 / (size // 2)
            windows.append(window)
        values, lags = home.to_device(weights[:, None], self.dtype), tuple(2 * n for n in self.grid)
        taps = self._spread(trajectory, frames, values, lags)
        home.multiply(home.to_device(np.outer(*windows)), taps, out=taps)
        return self._interpolated(trajectory, frames, taps)[:, 0].real

    def spectra(self, trajectory: Sequence[HostArray], frames: slice, weights: HostArray) -> Array:
        home, padded = self.home, toeplitz_shape(self.grid)
        values = home.to_device(weights[:, None] / math.prod(self.grid), self.dtype)
        taps = home.xp.empty((len(values), 1, *padded), self.dtype)
        fine = self._spread(trajectory, frames, values, padded)
        self._crop(taps, fine, self._cropping(padded, is_centred=False))
        return home.fft(taps, _AXES)[:, 0].real
