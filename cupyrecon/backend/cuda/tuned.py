"""The backend that runs use: a step is tuned where its verdict allows, or else the library's."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.cuda import map_prior, patches, shrinkage, spreading, sums, trials
from cupyrecon.backend.cuda.algebra import TunedAlgebra
from cupyrecon.backend.cuda.convolution import Convolution, passes_for
from cupyrecon.backend.cuda.gridding import DeviceGridding, device_bytes, load_cufinufft
from cupyrecon.backend.cuda.library import LibraryBackend
from cupyrecon.backend.gridding import Gridding
from cupyrecon.backend.launched import maps_by_coil, stride_arguments, weighted_lattice
from cupyrecon.backend.map_prior import MapPrior, Modes
from cupyrecon.backend.reference import NumpyBackend
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import (
    Array,
    LinearMap,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Shape,
    Smoothing,
    Stride,
    Tiling,
    as_sets,
    complex_of,
    real_dtype,
)
from cupyrecon.resources import usable_threads

# A kernel from each unit that a default run needs, in that order. Starting has compiled one more.
_TUNED_KERNELS = (
    "multiply",
    "spread_samples",
    "convolve_lines",
    "conjugate_step",
    "factor_prior",
    "advance",
    "shrink_tiled",
    "keep_sparse",
    "warp_cubic",
)
_LIBRARY_KERNELS = ("descend",)


class CudaBackend(TunedAlgebra):
    def compile_ahead(self, dtype: DTypeLike) -> None:
        kernels = [*(_LIBRARY_KERNELS if self.path == "library" else _TUNED_KERNELS)]
        if self.path == "auto" and not self.verdicts.folder.is_dir():
            kernels += _LIBRARY_KERNELS  # for the trials

        def build(kernel: str) -> None:  # an error shows again where the kernel is used
            with self.active():
                self.gpu.kernel(kernel, real_dtype(dtype))

        compilers = ThreadPoolExecutor(max(1, usable_threads() - 1), "cupyrecon-compile")
        for kernel in kernels:
            compilers.submit(build, kernel)
        compilers.shutdown(wait=False)

    # Shrinkage

    def shrink_bands(
        self,
        bands: Array,
        tiling: Tiling,
        thresholds: tuple[float, float],
        p: float,
        *,
        precise: bool = False,
    ) -> Array:
        if self._shrinks_in_one_kernel(bands, tiling, precise):
            return shrinkage.shrink_bands(self, bands, tiling, thresholds, p, precise)
        return super().shrink_bands(bands, tiling, thresholds, p, precise=precise)

    def shrink_blocks(
        self, series: Array, tiling: Tiling, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        if self._shrinks_in_one_kernel(series[None], tiling, precise):
            return shrinkage.shrink_bands(self, series[None], tiling, (threshold, 0), p, precise)
        return LibraryBackend.shrink_blocks(
            self.on_path("library"), series, tiling, threshold, p, precise=precise
        )

    def _shrinks_in_one_kernel(self, bands: Array, tiling: Tiling, precise: bool) -> bool:
        count, frames = len(bands) * math.prod(tiling.counts), bands.shape[1]
        return shrinkage.suits(count, frames, math.prod(tiling.block)) and self._is_tuned(
            trials.blocks, frames, tiling.block, bands.dtype, precise
        )

    def shrink_singular_values(
        self, stack: Array, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        if shrinkage.suits(*stack.shape) and self._is_tuned(
            trials.matrices, *stack.shape[1:], stack.dtype, precise
        ):
            whole = Tiling(stack.shape[2:], stack.shape[2:], (0,))
            return shrinkage.shrink_bands(self, stack, whole, (threshold, threshold), p, precise)
        return super().shrink_singular_values(stack, threshold, p, precise=precise)

    # The normal operator, and gridding

    def plan_convolution(
        self, spectra: Array, maps: Array | None, grid: Shape, order: int | None
    ) -> LinearMap:
        lengths, dtype = spectra.shape[1:], complex_of(spectra)
        sets = 0 if maps is None else len(as_sets(maps, grid))
        passes = passes_for(grid, lengths, sets, order or 1, dtype, self.gpu.most_shared_bytes)
        if passes and self._is_tuned(trials.convolution, grid, lengths, sets, order, dtype):
            by_coil = maps_by_coil(self, maps, grid)
            return Convolution(self, passes, spectra[:, None], by_coil, grid, order).plan()
        return super().plan_convolution(spectra, maps, grid, order)

    def fused_terms(
        self, spectra: Array, factors: Array, maps: Array | None, grid: Shape
    ) -> LinearMap | None:
        """Each term's coils count as further coils, with a spectrum of their own."""
        lengths, dtype, terms = spectra.shape[2:], complex_of(spectra), len(factors)
        sets = factors.shape[1] if maps is None else len(as_sets(maps, grid))
        passes = passes_for(grid, lengths, sets, 1, dtype, self.gpu.most_shared_bytes)
        if not (passes and self._is_tuned(trials.terms, grid, lengths, sets, dtype)):
            return None
        if maps is None:
            by_coil = self.to_device(self.xp.broadcast_to(factors, (terms, sets, *grid)))
        else:
            by_term = self.xp.empty((terms, as_sets(maps, grid).shape[1], sets, *grid), dtype)
            for own, factor in zip(by_term, factors, strict=True):
                self.copy_into(own, self.modulated_maps(factor, maps, grid).swapaxes(0, 1))
            by_coil = by_term.reshape(-1, sets, *grid)
        return Convolution(self, passes, spectra, by_coil, grid, None).plan()

    def map_prior(self, modes: Modes) -> MapPrior:
        if map_prior.suits(modes) and self._is_tuned(trials.map_prior):
            return map_prior.DeviceMapPrior(modes, self)
        return super().map_prior(modes)

    def gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> Gridding:
        grid = series[1:]
        if spreading.suits(grid, dtype, samples):
            needed = spreading.frame_bytes(grid, coils, samples)
            if needed <= 2 * self.work_bytes and self._is_tuned(trials.series_gridding):
                return spreading.SeriesGridding(self, grid, needed)
        return self.frame_gridding(series, dtype, coils, samples)

    def frame_gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> Gridding:
        host, grid = NumpyBackend().gridding(series, dtype, coils, samples), series[1:]
        if self.path == "library" or isinstance(load_cufinufft(self.xp), Exception):
            return host
        if self.path == "tuned":
            return DeviceGridding(self, host, may_fail=False)
        fits = device_bytes(grid, dtype, coils, samples) <= 2 * self.work_bytes
        if fits and self._is_tuned(trials.gridding, len(grid), np.dtype(dtype)):
            return DeviceGridding(self, host, may_fail=True)
        return host

    # Passes over the image

    def reduce(self, kernel: str, items: int, *arguments: Any) -> Array:
        if self._is_tuned(trials.passes, complex_of(arguments[0])):
            return sums.reduce(self, kernel, items, *arguments)
        return super().reduce(kernel, items, *arguments)

    def descend_smoothed(
        self,
        x: Array,
        normal: Array,
        target: Array,
        share: Array,
        smoothing: Smoothing,
        stride: Stride,
    ) -> Tally:
        if not self._is_tuned(trials.passes, x.dtype):
            return super().descend_smoothed(x, normal, target, share, smoothing, stride)
        scalars = map(float, (smoothing.knee, smoothing.p, smoothing.stiffness))
        rest = (*weighted_lattice(x, smoothing.differences), *scalars, *stride_arguments(stride))
        costs = sums.partial_sums(self, "descend_smoothed", x.size, x, normal, target, *rest)
        return Tally.of(costs, (1.0, smoothing.stiffness))

    def advance(
        self, x: Array, previous: Array, momentum: float, mean: Array | None, weight: float
    ) -> tuple[Tally, Tally]:
        if not self._is_tuned(trials.passes, x.dtype):
            return super().advance(x, previous, momentum, mean, weight)
        mean, weight = (previous[:0], 0) if mean is None else (mean, weight)
        scalars = (x.size, float(momentum), float(weight))
        both = sums.partial_sums(self, "advance", x.size, x, previous, mean, *scalars)
        return Tally.of(both, (1.0, 0.0)), Tally.of(both, (0.0, 1.0))

    # Patches

    def match_patches(self, image: Array, search: PatchSearch) -> Array:
        if self._is_tuned(trials.patches, complex_of(image)):
            return patches.match_patches(self, image, search)
        return super().match_patches(image, search)

    def track_patches(self, guide: Array, tracking: PatchTracking) -> Array:
        if self._is_tuned(trials.patches, complex_of(guide)):
            return patches.track_patches(self, guide, tracking)
        return super().track_patches(guide, tracking)

    def gather_patches(self, image: Array, groups: PatchGroups) -> tuple[Array, Array]:
        is_tuned = self._is_tuned(trials.patches, complex_of(image))
        return self.gather_with("gather_groups" if is_tuned else "gather_patches", image, groups)
