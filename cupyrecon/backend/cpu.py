"""The compiled CPU backend: the sources in kernels/, threaded and vectorised."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.algebra import T
from cupyrecon.backend.coils import CoilDft
from cupyrecon.backend.cpu_coils import PlanarCoilDft
from cupyrecon.backend.cpu_convolution import (
    plan_coupled_planes,
    plan_planes,
    plan_slices,
    plan_volumes,
)
from cupyrecon.backend.cpu_gridding import PlanarGridding
from cupyrecon.backend.cpu_library import best_instructions, load_library, run_kernel
from cupyrecon.backend.cpu_passes import CpuPasses
from cupyrecon.backend.fft_lengths import has_small_factors
from cupyrecon.backend.gridding import HostGridding
from cupyrecon.backend.host import HostBackend
from cupyrecon.backend.launched import tiling_arguments
from cupyrecon.backend.terms import (
    Array,
    LinearMap,
    Shape,
    Tiling,
    parts_of,
    real_dtype,
    transformed_axes,
)

_ITEMS_PER_THREAD = 1 << 17  # less work than this is done before another thread wakes
_BRIEF_ITEMS = 1 << 27  # a few tenths of a second on one core
_LANE_ENTRIES = 1 << 15  # larger matrices leave the cache, and BLAS is then faster
_LANE_ORDER = 128
_PANELS_IN_WORK_SPACE = 32  # so that a panel of a wide matrix stays in the cache


def _suits_lanes(matrices: int, rows: int, columns: int) -> bool:
    return matrices > 1 and rows * columns <= _LANE_ENTRIES and min(rows, columns) <= _LANE_ORDER


class CpuBackend(HostBackend, CpuPasses):
    name = "cpu"

    def __init__(self, threads: int | None = None, instructions: str | None = None) -> None:
        super().__init__(threads)
        self.instructions = instructions or best_instructions()

    def describe(self) -> str:
        return f"cpu ({self.threads} thread{'s' * (self.threads > 1)}, {self.instructions})"

    def run(self, kernel: str, real: np.dtype[Any], items: int, arguments: Sequence[Any]) -> None:
        threads = self.threads if items >= self.threads * _ITEMS_PER_THREAD else 1
        brief = items <= threads * _BRIEF_ITEMS
        run_kernel(load_library(self.instructions, real), kernel, arguments, threads, brief=brief)

    def partial_sums(self, items: int) -> int:
        return int(load_library(self.instructions, np.dtype(np.float32)).partial_sums())

    def _by_panels(self, wide: Array, work: Callable[[Array], T]) -> list[T]:
        """Panels are at least square, so that their Gram matrices take no more room than they."""
        rows, columns = wide.shape[1:]
        column_bytes = min(_PANELS_IN_WORK_SPACE * wide[..., 0].nbytes, self.work_bytes // rows)
        return self.map_chunks(lambda panel: work(wide[..., panel]), columns, column_bytes)

    def _gram(self, wide: Array, dtype: np.dtype[Any]) -> Array:
        return sum(self._by_panels(wide, partial(super()._gram, dtype=dtype)))

    def _mix_rows(self, blend: Array, wide: Array) -> None:
        self._by_panels(wide, partial(super()._mix_rows, blend))

    def copy_and_energy(self, x: Array) -> tuple[Array, Array]:
        out = np.empty_like(x)
        return out, self.reduce("copy_and_energy", x.size, x, out, x.size * parts_of(x))[0]

    def coil_dft(self, grid: Shape, dtype: DTypeLike) -> CoilDft:
        if len(grid) == 2 and all(map(has_small_factors, grid)):
            return PlanarCoilDft(self, grid, dtype, self.lanes(dtype))
        return super().coil_dft(grid, dtype)

    def lanes(self, dtype: DTypeLike) -> int:
        return int(load_library(self.instructions, real_dtype(dtype)).simd_lanes())

    def gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> HostGridding:
        frames, grid = series[0], series[1:]
        if len(grid) == 2 and np.dtype(dtype) == np.complex64:
            return PlanarGridding(self, grid, frames, self.threads, self.lanes(dtype))
        return super().gridding(series, dtype, coils, samples)

    def convolution(self, spectrum: Array, maps: Array | None, grid: Shape) -> LinearMap:
        if not (axes := transformed_axes(spectrum)):
            return super().convolution(spectrum, maps, grid)
        plan = plan_volumes if len(axes) == 3 else plan_planes
        return plan(spectrum, maps, grid, self.lanes(spectrum.dtype), self.launch)

    def modulated_convolution(
        self, spectra: Array, factors: Array, maps: Array | None, grid: Shape
    ) -> LinearMap:
        is_uniform = factors[0, 0].size == 1  # as with slices' phases, and no field map
        if maps is None or not is_uniform or len(transformed_axes(spectra[:, 0])) not in (1, 2):
            return super().modulated_convolution(spectra, factors, maps, grid)
        phases, lanes = factors.reshape(factors.shape[:2]), self.lanes(spectra.dtype)
        return plan_slices(spectra, phases, maps, grid, lanes, self.launch)

    def fused_terms(
        self, spectra: Array, factors: Array, maps: Array | None, grid: Shape
    ) -> LinearMap | None:
        """With no maps, the factors take their place."""
        if maps is not None or len(transformed_axes(spectra[:, 0])) not in (1, 2):
            return None
        terms, each = len(factors), spectra.reshape(-1, *spectra.shape[2:])
        as_maps = np.broadcast_to(factors, (*factors.shape[:2], *grid)).swapaxes(0, 1)
        return plan_planes(each, as_maps, grid, self.lanes(spectra.dtype), self.launch, terms)

    def coupled_convolution(
        self, spectra: Array, order: int, maps: Array | None, grid: Shape
    ) -> LinearMap:
        if len(transformed_axes(spectra)) not in (1, 2):
            return super().coupled_convolution(spectra, order, maps, grid)
        return plan_coupled_planes(spectra, maps, grid, self.lanes(spectra.dtype), self.launch)

    def _in_lanes(self, kernel: str, matrices: int, data: Array, *arguments: Any) -> Array:
        """Returns the sum that the kernel takes over its matrices."""
        sums = np.zeros(matrices, real_dtype(data.dtype))
        self.launch(kernel, 16 * data.size, sums, data, *arguments)
        return sums.sum()

    def shrink_blocks(
        self, series: Array, tiling: Tiling, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        blocks = math.prod(tiling.counts)
        if not _suits_lanes(blocks, len(series), math.prod(tiling.block)):
            return super().shrink_blocks(series, tiling, threshold, p, precise=precise)
        scalars = (len(series), *tiling_arguments(tiling), float(threshold), float(p), precise)
        return self._in_lanes("shrink_blocks", blocks, series, *scalars)

    def blocks_gradient(
        self,
        gradient: Array,
        series: Array,
        tiling: Tiling,
        threshold: float,
        p: float,
        *,
        precise: bool = False,
    ) -> Array:
        blocks = math.prod(tiling.counts)
        if not _suits_lanes(blocks, len(series), math.prod(tiling.block)):
            return super().blocks_gradient(gradient, series, tiling, threshold, p, precise=precise)
        scalars = (len(series), *tiling_arguments(tiling), float(threshold), float(p), precise)
        return self._in_lanes("blocks_gradient", blocks, gradient, series, *scalars)

    def shrink_singular_values(
        self, stack: Array, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        if not _suits_lanes(*stack.shape):
            return super().shrink_singular_values(stack, threshold, p, precise=precise)
        scalars = (parts_of(stack), *stack.shape, float(threshold), float(p), precise)
        return self._in_lanes("shrink_stack", len(stack), stack, *scalars)

    def singular_values_gradient(
        self, gradient: Array, stack: Array, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        if not _suits_lanes(*stack.shape):
            return super().singular_values_gradient(gradient, stack, threshold, p, precise=precise)
        scalars = (parts_of(stack), *stack.shape, float(threshold), float(p), precise)
        return self._in_lanes("stack_gradient", len(stack), gradient, stack, *scalars)
