"""Gridding of 2-D images in single precision, by kernels/cpu/gridding.cpp."""

import functools
import math
from typing import Any

import numpy as np

from cupyrecon.backend.cpu_fft import fft_plan
from cupyrecon.backend.cpu_library import aligned_zeros
from cupyrecon.backend.gridding import HostGridding
from cupyrecon.backend.launched import KernelBackend
from cupyrecon.backend.spreading import TAPS, deapodisation, fine_length, spreading_kernel
from cupyrecon.backend.terms import HostArray, Shape

_TERMS = 10  # as in the kernel. With so many, a weight errs by less than its rounding
_TAPS_BEFORE = TAPS // 2 - 1  # the cell that a sample lies in


@functools.cache
def _tap_polynomials() -> HostArray:
    """Each tap's weight, as a polynomial in the sample's place within its cell, from −1 to 1."""
    places = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)  # Chebyshev's nodes
    weights = spreading_kernel(np.arange(TAPS) - _TAPS_BEFORE - (places[:, None] + 1) / 2)
    polynomials = aligned_zeros((_TERMS, TAPS, 2), np.dtype(np.float32))
    polynomials[...] = np.linalg.solve(np.vander(places), weights)[..., None]
    return polynomials


@functools.lru_cache(16)
def _axis(size: int, lanes: int) -> tuple[Any, ...]:
    """The kernel's `Axis`."""
    length = fine_length(size)
    fft, cell_at = fft_plan(length, np.complex64, lanes)
    cells = (np.arange(length + TAPS - 1) - _TAPS_BEFORE) % length
    return (size, *fft, deapodisation(size), np.argsort(cell_at)[cells])


class _Plan:
    """It stands in for FINUFFT's: from (…, samples) to (…, *modes), and its adjoint."""

    dtype = np.dtype(np.complex64)

    def __init__(
        self, angles: HostArray, modes: Shape, home: KernelBackend, lanes: int, *, threaded: bool
    ) -> None:
        # Whole circles overflow, and so drop out.
        self._turns = np.rint(angles * (2**31 / np.pi)).astype(np.int64).astype(np.uint32, "C")
        self._modes, self._launch, self._threaded = modes, home.launch, threaded
        self._tables = (_tap_polynomials(), *_axis(modes[0], lanes), *_axis(modes[1], lanes))

    def _run(self, images: HostArray, samples: HostArray, *, back: bool) -> None:
        coils = math.prod(samples.shape[:-1])
        work = 8 * (images.size + samples.size) if self._threaded and coils > 1 else 1
        counts = (coils, len(self._turns))
        self._launch(
            "grid_planes", work, images, samples, back, *counts, self._turns, *self._tables
        )

    def execute(self, samples: HostArray) -> HostArray:
        images = np.empty((*samples.shape[:-1], *self._modes), self.dtype)
        self._run(images, np.ascontiguousarray(samples, self.dtype), back=True)
        return images

    def execute_adjoint(self, images: HostArray) -> HostArray:
        samples = np.empty((*images.shape[:-2], len(self._turns)), self.dtype)
        self._run(np.ascontiguousarray(images, self.dtype), samples, back=False)
        return samples


class PlanarGridding(HostGridding):
    """With our own kernel in FINUFFT's place. It has one accuracy, that of single precision."""

    def __init__(
        self, home: KernelBackend, grid: Shape, frames: int, threads: int, lanes: int
    ) -> None:
        super().__init__(home, grid, np.complex64, frames, threads)
        self._new_plan = functools.partial(
            _Plan, home=home, lanes=lanes, threaded=self._threads_each > 1
        )

    def _plan(
        self, angles: HostArray, modes: Shape, count: int, oversampling: float, *, rough: bool
    ) -> _Plan:
        return self._new_plan(angles, modes)
