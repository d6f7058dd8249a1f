"""The backend that runs use: a step is tuned where its verdict allows, or else the library's."""

import copy
import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.cuda import algebra, patches, shrinkage, sums, trials
from cupyrecon.backend.cuda.convolution import Convolution, passes_for
from cupyrecon.backend.cuda.gridding import DeviceGridding, device_bytes, load_cufinufft
from cupyrecon.backend.cuda.library import LibraryBackend
from cupyrecon.backend.cuda.verdicts import Verdict, verdicts_for
from cupyrecon.backend.gridding import Gridding
from cupyrecon.backend.launched import weighted_lattice
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import (
    Array,
    LinearMap,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Shape,
    Smoothing,
    Tiling,
    as_sets,
    real_dtype,
)
from cupyrecon.errors import BackendError, RunError
from cupyrecon.resources import usable_threads

PATHS = ("auto", "tuned", "library")
# A kernel from each unit that a default run needs, in the order that it needs them.
_TUNED_KERNELS = ("multiply", "convolve_lines", "advance", "shrink_tiled", "haar_bands")
_LIBRARY_KERNELS = ("encode_coils", "descend", "copy_blocks", "haar_bands")


def _complex(array: Array) -> np.dtype[Any]:
    return np.promote_types(array.dtype, np.complex64)


class CudaBackend(LibraryBackend):
    def __init__(self, device: int | None = None) -> None:
        self.path = os.environ.get("CUPYRECON_GPU_PATH", "").strip().lower() or "auto"
        if self.path not in PATHS:
            raise BackendError(
                f"CUPYRECON_GPU_PATH must be one of {', '.join(PATHS)}, not {self.path!r}"
            )
        super().__init__(device)
        self.verdicts = verdicts_for(self.gpu)
        self._is_tuned_at: dict[tuple[Any, ...], bool] = {}

    def on_path(self, path: str) -> "CudaBackend":
        """A twin that takes the tuned steps or the library's, whatever the verdicts."""
        twin = copy.copy(self)
        twin.path = path
        return twin

    def judge(self, trial: trials.Trial) -> Verdict:
        """Run `trial` now, and keep its verdict."""
        self.verdicts.keep(verdict := trials.judge(trial, self))
        try:
            self.synchronise()
        except RuntimeError as error:  # some faults leave a context unusable
            raise RunError(
                f"a tuned GPU step has stopped the device: {error}. Run again, and the library"
                " path takes its place; or set CUPYRECON_GPU_PATH=library"
            ) from error
        return verdict

    def _is_tuned(self, trial_for: Callable[..., trials.Trial], *sizes: Any) -> bool:
        """Whether to take the tuned step. If it is new to this device, it is tried first."""
        if self.path != "auto":
            return self.path == "tuned"
        if (key := (trial_for, *sizes)) not in self._is_tuned_at:
            trial = trial_for(*sizes)
            self._is_tuned_at[key] = (self.verdicts.find(trial.step) or self.judge(trial)).is_tuned
        return self._is_tuned_at[key]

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
        lengths, dtype = spectra.shape[1:], _complex(spectra)
        sets = 0 if maps is None else len(as_sets(maps, grid))
        passes = passes_for(grid, lengths, sets, order or 1, dtype, self.gpu.most_shared_bytes)
        if passes and self._is_tuned(trials.convolution, grid, lengths, sets, order, dtype):
            return Convolution(self, passes, spectra, maps, grid, order).plan()
        return super().plan_convolution(spectra, maps, grid, order)

    def gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> Gridding:
        host, grid = super().gridding(series, dtype, coils, samples), series[1:]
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
        if self._is_tuned(trials.passes, _complex(arguments[0])):
            return sums.reduce(self, kernel, items, *arguments)
        return super().reduce(kernel, items, *arguments)

    def descend_smoothed(
        self,
        x: Array,
        normal: Array,
        target: Array,
        share: Array,
        smoothing: Smoothing,
        step: float,
    ) -> Tally:
        if not self._is_tuned(trials.passes, x.dtype):
            return super().descend_smoothed(x, normal, target, share, smoothing, step)
        scalars = map(float, (smoothing.knee, smoothing.p, smoothing.stiffness, step))
        lattice = weighted_lattice(x, smoothing.differences)
        costs = self.reduce("descend_smoothed", x.size, x, normal, target, *lattice, *scalars)
        return Tally.of(costs[0]) + Tally.of(costs[1]) * smoothing.stiffness

    def advance(
        self, x: Array, previous: Array, momentum: float, mean: Array | None, weight: float
    ) -> Array:
        if not self._is_tuned(trials.passes, x.dtype):
            return super().advance(x, previous, momentum, mean, weight)
        mean, weight = (previous[:0], 0) if mean is None else (mean, weight)
        scalars = (x.size, float(momentum), float(weight))
        return self.reduce("advance", x.size, x, previous, mean, *scalars)

    # Patches

    def match_patches(self, image: Array, search: PatchSearch) -> Array:
        if self._is_tuned(trials.patches, _complex(image)):
            return patches.match_patches(self, image, search)
        return super().match_patches(image, search)

    def track_patches(self, guide: Array, tracking: PatchTracking) -> Array:
        if self._is_tuned(trials.patches, _complex(guide)):
            return patches.track_patches(self, guide, tracking)
        return super().track_patches(guide, tracking)

    def gather_patches(self, image: Array, groups: PatchGroups) -> tuple[Array, Array]:
        is_tuned = self._is_tuned(trials.patches, _complex(image))
        return self.gather_with("gather_groups" if is_tuned else "gather_patches", image, groups)

    # The arithmetic of set-up

    def _has_kernels_for(self, first: Array, *others: Array | float | None) -> bool:
        return algebra.suits(first, *others) and self._is_tuned(trials.algebra, _complex(first))

    def to_device(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        if not isinstance(array, self.xp.ndarray):  # converted here, or CuPy would compile for it
            return super().to_device(np.asarray(array, dtype, order="C"))
        is_only_strided = not array.flags.c_contiguous and array.dtype == (dtype or array.dtype)
        if is_only_strided and self._has_kernels_for(array):
            return algebra.multiply(self, 1.0, array)
        return super().to_device(array, dtype)

    def multiply(
        self,
        a: Array | float,
        b: Array,
        *,
        conjugate: bool = False,
        sum_axis: int | None = None,
        out: Array | None = None,
    ) -> Array:
        is_tuned = self._has_kernels_for(b, a, out)
        step = functools.partial(algebra.multiply, self) if is_tuned else super().multiply
        return step(a, b, conjugate=conjugate, sum_axis=sum_axis, out=out)

    def conjugate(self, x: Array) -> Array:
        return self.multiply(x, self.to_device(np.ones((), x.dtype)), conjugate=True)

    def add_product(self, out: Array, a: Array | float, b: Array, scale: float = 1.0) -> None:
        if self._has_kernels_for(out, a, b):
            algebra.multiply(self, a, b, out=out, add=True, scale=scale)
        else:
            super().add_product(out, a, b, scale)

    def scaled(self, array: Array, gain: float, dtype: DTypeLike) -> Array:
        if array.dtype == dtype:
            return self.multiply(float(gain), array)
        return super().scaled(array, gain, dtype)

    def power(self, x: Array, axis: int) -> Array:
        if not self._has_kernels_for(x):
            return super().power(x, axis)
        out = self.xp.empty(x.shape[:axis] + x.shape[axis + 1 :], real_dtype(x.dtype))
        return algebra.multiply(self, x, x, conjugate=True, sum_axis=axis, out=out)

    def inner(self, a: Array, b: Array, *, precise: bool = False) -> Array:
        if a.dtype == b.dtype and self._has_kernels_for(a):
            return algebra.inner(self, self.to_device(a), self.to_device(b), precise=precise)
        return super().inner(a, b, precise=precise)

    def ratio(self, top: Array, bottom: Array, reference: Array, negligible: float) -> Array:
        if not self._has_kernels_for(top, bottom, reference):
            return super().ratio(top, bottom, reference, negligible)
        out = self.xp.empty((), top.dtype)
        self.launch("ratio", 1, out, top, bottom, reference, float(negligible))
        return out

    def inverse_root(self, squares: Array, least: float) -> Array:
        if not self._has_kernels_for(squares):
            return super().inverse_root(squares, least)
        out = self.xp.empty(squares.shape, squares.dtype)
        self.launch("inverse_root", out.size, out, self.to_device(squares), out.size, float(least))
        return out

    def along_axes(self, array: Array, matrices: Sequence[Array]) -> Array:
        if self._has_kernels_for(array, *matrices):
            return algebra.along_axes(self, self.to_device(array), matrices)
        return super().along_axes(array, matrices)

    def times_real(self, rows: Array, matrix: Array) -> Array:
        if self._has_kernels_for(rows, matrix):
            return algebra.along_axes(self, self.to_device(rows), [matrix.T])
        return super().times_real(rows, matrix)
