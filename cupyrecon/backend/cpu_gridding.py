"""Gridding of many 2-D coil images at once, by kernels/cpu/gridding.cpp."""

import functools
import math
import threading
from contextlib import nullcontext
from typing import Any

import numpy as np

from cupyrecon.backend.cpu_fft import fft_plan
from cupyrecon.backend.cpu_library import aligned_zeros
from cupyrecon.backend.gridding import HostGridding
from cupyrecon.backend.launched import KernelBackend
from cupyrecon.backend.spreading import TAPS, deapodisation, fine_length, spreading_kernel
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.resources import in_threads

_LEAST_FILL = 0.25  # of the lanes. With fewer coils than that, FINUFFT is as fast
_SPARE_SERIES = 4  # a reconstruction's solver will need over twice that memory afterwards
_FINE_IMAGES = 2.25  # the size of one lane of a fine grid


class _Axis:
    def __init__(self, size: int, lanes: int) -> None:
        self._length = length = fine_length(size)
        fft, cell_at = fft_plan(length, np.complex64, lanes)
        place_of = np.resize(np.argsort(cell_at), length + TAPS)
        self._tables = (size, *fft, deapodisation(size), place_of)

    def arguments(self, angles: HostArray) -> tuple[Any, ...]:
        """The kernel's `Axis`, for samples at these angles."""
        places = np.asarray(angles, float) * (self._length / (2 * np.pi))
        first_cells = np.ceil(places - TAPS / 2)
        offsets = np.add.outer(first_cells - places, np.arange(TAPS), dtype=np.float32)
        return (
            *self._tables,
            first_cells.astype(np.int64) % self._length,
            spreading_kernel(offsets),
        )


class LaneGridding(HostGridding):
    """Coil images in single precision, with a coil in each SIMD lane. The rest is FINUFFT's.

    Each thread's fine grid takes the memory of two images for each lane. Unless it `keeps_plans`,
    as an `Encoding` does, a series that is too short to repay that is left to FINUFFT too, and in a
    longer one the threads wait for room.
    """

    def __init__(
        self, home: KernelBackend, grid: Shape, frames: int, threads: int, lanes: int
    ) -> None:
        super().__init__(home, grid, np.complex64, frames, threads)
        self._launch, self._lanes = home.launch, lanes
        self._tables: dict[int, tuple[Any, ...]] = {}  # by the angles' identity
        self._fine_grids = int(_SPARE_SERIES * frames / (_FINE_IMAGES * lanes))  # that have room
        self._room = threading.Semaphore(self._fine_grids)

    @functools.cached_property
    def _axes(self) -> list[_Axis]:
        return [_Axis(size, self._lanes) for size in self.grid]

    def _arguments(self, angles: HostArray) -> tuple[Any, ...]:
        """The kernel only reads them, so threads share them."""
        if (tables := self._tables.get(id(angles))) is None:
            (down, across), (y, x) = self._axes, angles.T
            tables = (len(angles), *down.arguments(y), *across.arguments(x))
            if self.keeps_plans:
                self._tables[id(angles)] = tables
        return tables

    def _run(self, angles: HostArray, images: Array, samples: Array, *, back: bool) -> None:
        arguments, (down, across) = self._arguments(angles), map(fine_length, self.grid)

        def transform(group: int) -> None:
            coils = slice(group * self._lanes, (group + 1) * self._lanes)
            with nullcontext() if self.keeps_plans else self._room:
                # NumPy asks for large pages. Faults in small ones would take most of the time.
                zeros = aligned_zeros((across, down | 1, self._lanes), self.dtype)
                own = (images[coils], samples[coils], zeros, back, len(images[coils]))
                self._launch("grid_coils", 1, *own, *arguments)

        in_threads(transform, math.ceil(len(images) / self._lanes), self._threads_each)

    def _suits(self, items: Array) -> bool:
        has_room = self.keeps_plans or self._fine_grids > 0
        return has_room and len(items) >= _LEAST_FILL * self._lanes

    def to_grid(self, angles: HostArray, samples: Array) -> Array:
        if not self._suits(samples):
            return super().to_grid(angles, samples)
        images = np.empty((len(samples), *self.grid), self.dtype)
        self._run(angles, images, np.ascontiguousarray(samples, self.dtype), back=True)
        return images

    def to_samples(self, angles: HostArray, images: Array) -> Array:
        if not self._suits(images):
            return super().to_samples(angles, images)
        samples = np.empty((len(images), len(angles)), self.dtype)
        self._run(angles, np.ascontiguousarray(images, self.dtype), samples, back=False)
        return samples
