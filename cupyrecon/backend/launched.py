"""The steps that run as the kernels in kernels/*.h. The CPU and the GPU launch them alike."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import (
    CONCAVE_PENALTIES,
    FLOW_CELL,
    SECOND_TIME,
    Array,
    Differences,
    FlowEquations,
    LinearMap,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Shape,
    Stride,
    Tiling,
    WarpSources,
    as_3d,
    as_sets,
    parts_of,
    real_dtype,
    transformed_axes,
)

_WHOLE, _FRACTIONAL = (int, np.integer), (float, np.floating)  # a union is slow to build


def tiling_arguments(tiling: Tiling) -> Shape:
    return (*as_3d(tiling.grid, 1), *as_3d(tiling.block, 1), *as_3d(tiling.shift, 0))


def _lattice(series: Array, differences: Differences) -> tuple[float, ...]:
    period = differences.period or len(series)
    return (len(series), *as_3d(series.shape[1:], 1), differences.periodic_time, period)


def stride_arguments(stride: Stride) -> tuple[Any, ...]:
    return stride.behind, float(stride.push), float(stride.step)


def weighted_lattice(series: Array, differences: Differences) -> tuple[float, ...]:
    return (*_lattice(series, differences), differences.weight(0), differences.weight(1))


def _axis_lattice(series: Array, axis: int, differences: Differences) -> tuple[float, ...]:
    kernel_axis = {0: 0, SECOND_TIME: 4}.get(axis, axis + 4 - series.ndim)
    return (*_lattice(series, differences), kernel_axis, differences.weight(axis))


def require_launchable(kernel: str, real: np.dtype[Any], arrays: Sequence[Array]) -> None:
    """A kernel takes what it is given for granted."""
    for array in arrays:
        if not array.flags.c_contiguous:
            raise ValueError(f"{kernel} was given an array that is not contiguous")
        if array.dtype.kind in "fc" and array.dtype.char.lower() != real.char:
            raise TypeError(f"{kernel} was given {array.dtype} beside {real}")


def typed_arguments(kernel: str, real: np.dtype[Any], arguments: Sequence[Any]) -> list[Any]:
    """Python ints arrive as Index and floats as Real, so a Real must be passed as a float."""
    typed, arrays = [], []
    for argument in arguments:
        if isinstance(argument, _WHOLE):
            argument = np.int64(argument)
        elif isinstance(argument, _FRACTIONAL):
            argument = real.type(argument)
        else:
            arrays.append(argument)
        typed.append(argument)
    require_launchable(kernel, real, arrays)
    return typed


def maps_by_coil(backend: Backend, maps: Array | None, grid: Shape) -> Array | None:
    """As the kernels read them: (coils, sets, *grid)."""
    return None if maps is None else backend.to_device(as_sets(maps, grid).swapaxes(0, 1))


class KernelBackend(Backend):
    keeping_kernel = "keep_sparse"

    @abstractmethod
    def run(self, kernel: str, real: np.dtype[Any], items: int, arguments: Sequence[Any]) -> None:
        """Run the `real`-precision build of `kernel`, which has about `items` elements of work."""

    @abstractmethod
    def partial_sums(self, items: int) -> int:
        """How many partial sums a reducing kernel writes for `items` elements."""

    def launch(self, kernel: str, items: int, *arguments: Any) -> None:
        """Run a kernel in the precision of its first argument, an array."""
        real = real_dtype(arguments[0].dtype)
        self.run(kernel, real, items, typed_arguments(kernel, real, arguments))

    def reduce(self, kernel: str, items: int, *arguments: Any) -> Array:
        """Launch a reducing kernel, and return its two sums."""
        sums = self.xp.zeros((self.partial_sums(items), 2), real_dtype(arguments[0].dtype))
        self.launch(kernel, items, sums, *arguments)
        return sums.sum(axis=0)

    def convolution(self, spectrum: Array, maps: Array | None, grid: Shape) -> LinearMap:
        return self.plan_convolution(spectrum, maps, grid, None)

    def coupled_convolution(
        self, spectra: Array, order: int, maps: Array | None, grid: Shape
    ) -> LinearMap:
        return self.plan_convolution(spectra, maps, grid, order)

    def _weighted(self, work: Array, weights: Array, *, coupled: bool) -> Array:
        """The coil images' spectra, times those of their frames or the matrices that mix them."""
        frames, length = len(work), weights.size // len(weights)
        sizes = (frames, work.size // (frames * length), length)
        if not coupled:
            stride = length if len(weights) > 1 else 0
            self.launch("weight_spectra", work.size, work, weights, stride, *sizes)
            return work
        mixed, is_complex = self.xp.empty_like(work), len(weights) > frames * (frames + 1) // 2
        self.launch("couple_spectra", work.size, work, mixed, weights, is_complex, *sizes)
        return mixed

    def in_chunks(
        self,
        add_coils: Callable[[Array, Array, Array, slice], None],
        weights: Array,
        coils: int,
        image_bytes: int,
        *,
        coupled: bool,
    ) -> LinearMap:
        """A convolution that fits the work space, from add_coils(x, out, weights, coils).

        That call starts `out` afresh if its coils start at the first.
        """

        def apply(x: Array, out: Array) -> None:
            if coupled:
                for some in self.chunks(coils, len(x) * image_bytes):
                    add_coils(x, out, weights, some)
                return
            for frames in self.chunks(len(x), coils * image_bytes):
                own_weights = weights[frames] if len(weights) > 1 else weights
                for some in self.chunks(coils, image_bytes):
                    add_coils(x[frames], out[frames], own_weights, some)

        return apply

    def plan_convolution(
        self, spectra: Array, maps: Array | None, grid: Shape, order: int | None
    ) -> LinearMap:
        """`convolution`; or with an order, `coupled_convolution`."""
        maps, coupled = maps_by_coil(self, maps, grid), order is not None
        grid = as_3d(grid, 1)
        spectra = spectra.reshape(len(spectra), *as_3d(spectra.shape[1:], 1))
        arranged = sorted(range(3), key=lambda axis: spectra.shape[1 + axis] > 1)
        spectra = spectra.transpose(0, *(1 + axis for axis in arranged))
        axes, length = transformed_axes(spectra), math.prod(spectra.shape[1:])
        weights = self.to_device(spectra / length)
        sizes = [grid[axis] for axis in arranged]
        padded = [max(pair) for pair in zip(sizes, spectra.shape[1:], strict=True)]
        padding = (*sizes, *(math.prod(grid[axis + 1 :]) for axis in arranged), *padded)
        dtype = np.promote_types(spectra.dtype, np.complex64)
        all_maps = self.to_device(np.ones((1, 1, *grid), dtype)) if maps is None else maps
        image_bytes = 2 * math.prod(padded) * dtype.itemsize  # the FFT takes as much again

        def add_coils(x: Array, out: Array, weights: Array, coils: slice) -> None:
            if not coils.start:
                out.fill(0)
            maps = all_maps[coils]
            counts = (len(x), *maps.shape[:2])  # frames, coils and sets
            work = self.xp.empty((*counts[:2], *padded), dtype)
            self.launch("encode_coils", work.size, x, maps, work, *counts, *padding)
            work = self.fft(work, axes) if axes else work
            work = self._weighted(work, weights, coupled=coupled)
            work = self.fft(work, axes, inverse=True) if axes else work
            self.launch("combine_coils", x.size, work, maps, out, *counts, *padding)

        return self.in_chunks(add_coils, weights, len(all_maps), image_bytes, coupled=coupled)

    def sweep_time(self, x: Array, inverse_pivots: Array, coupling: float) -> None:
        count = x.size // len(x)
        self.launch("sweep_time", x.size, x, inverse_pivots, len(x), count, float(coupling))

    def difference(self, x: Array, out: Array, axis: int, differences: Differences) -> None:
        self.reduce("difference", x.size, x, out, *_axis_lattice(x, axis, differences))

    def add_difference_adjoint(
        self, field: Array, out: Array, axis: int, differences: Differences
    ) -> None:
        lattice = _axis_lattice(out, axis, differences)
        self.reduce("add_difference_adjoint", out.size, field, out, *lattice)

    def shrink_vectors(self, field: Array, out: Array, threshold: float, p: float) -> Array:
        scalars = (len(field), field.size // len(field), float(threshold), float(p))
        return self.reduce("shrink_vectors", field.size, field, out, *scalars)[0]

    def concave_gains(
        self, squares: Array, weight: float, a: float, penalty: str
    ) -> tuple[Array, Array]:
        scalars = (squares.size, float(weight), float(a), CONCAVE_PENALTIES.index(penalty))
        return squares, self.reduce("concave_gains", 8 * squares.size, squares, *scalars)[0]

    def match_patches(self, image: Array, search: PatchSearch) -> Array:
        xp, parts, (height, width) = self.xp, parts_of(image), image.shape
        planes = xp.stack([image.real, image.imag]) if parts == 2 else image
        origins = xp.empty((len(search.references), search.members), np.int64)
        for chunk in self.chunks(len(origins), math.prod(search.window) * planes.itemsize):
            distances = xp.empty((chunk.stop - chunk.start, *search.window), planes.dtype)
            places, size = (search.references[chunk], search.windows[chunk]), distances.size
            layout = (*distances.shape, parts, height, width, search.side)
            self.launch("patch_distances", size, distances, planes, *places, *layout)
            layout = (*distances.shape, width, search.members)
            self.launch("nearest_patches", size, distances, *places, origins[chunk], *layout)
        return origins

    def track_patches(self, guide: Array, tracking: PatchTracking) -> Array:
        groups, side = len(tracking.references), tracking.side
        origins = self.xp.empty((groups, len(guide)), np.int64)
        arrays = (
            guide,
            tracking.references,
            origins,
            self.xp.empty((groups, side**2), guide.dtype),
        )
        layout = (groups, len(guide), tracking.first, *guide.shape[1:], side, tracking.reach)
        rule = (tracking.faint, tracking.inertia, tracking.uptake)
        self.launch("track_patches", 16 * guide.size, *arrays, *layout, *rule)
        return origins

    def gather_patches(self, image: Array, groups: PatchGroups) -> tuple[Array, Array]:
        return self.gather_with("gather_patches", image, groups)

    def gather_with(self, kernel: str, image: Array, groups: PatchGroups) -> tuple[Array, Array]:
        stack = self.xp.empty((*groups.origins.shape, groups.side**2), image.dtype)
        means = self.xp.empty((len(stack), groups.side**2), image.dtype)
        layout = (*groups.origins.shape, parts_of(image), image.shape[1], groups.side)
        self.launch(kernel, stack.size, image, groups.origins, stack, means, *layout)
        return stack, means

    def add_patches(
        self, image: Array, coverage: Array, stack: Array, means: Array, groups: PatchGroups
    ) -> None:
        arrays = (image, coverage, stack, means, groups.entries, groups.starts)
        self.launch("add_patches", stack.size, *arrays, parts_of(image), *image.shape, groups.side)

    def gradient_shares(
        self, x: Array, share: Array, differences: Differences, threshold: float, p: float
    ) -> Array:
        scalars = (*weighted_lattice(x, differences), float(threshold), float(p))
        return self.reduce("gradient_shares", x.size, x, share, *scalars)[0]

    def descend(
        self,
        x: Array,
        normal: Array,
        target: Array,
        share: Array,
        differences: Differences,
        stiffness: float,
        stride: Stride,
    ) -> Array:
        rest = (*weighted_lattice(x, differences), float(stiffness), *stride_arguments(stride))
        return self.reduce("descend", x.size, x, normal, target, share, *rest)[0]

    def extrapolate(self, x: Array, previous: Array, momentum: float) -> Array:
        return self.reduce("extrapolate", x.size, x, previous, x.size, float(momentum))

    def set_sparse_aside(self, x: Array, sparse: Array) -> None:
        self.launch("set_sparse_aside", x.size, x, sparse, x.size)

    def pool_removed(self, whole: Array, x: Array, pooled: Array) -> None:
        self.launch("pool_removed", x.size, whole, x, pooled, len(x), *as_3d(x.shape[1:], 1))

    def keep_sparse(
        self,
        x: Array,
        sparse: Array,
        levels: Array,
        scale: float,
        least_limit: float,
        outlier_share: float,
    ) -> Array:
        pooled, powers = self.xp.empty_like(x), self.xp.empty_like(levels)
        self.pool_removed(sparse, x, pooled)
        scalars = (len(x), levels.size, *map(float, (scale, least_limit, outlier_share)))
        self.launch(self.keeping_kernel, x.size, x, sparse, pooled, levels, powers, *scalars)
        return powers

    def warp(
        self, series: Array, field: Array, out: Array, *, sinc: bool = False, add: bool = False
    ) -> None:
        layout = (parts_of(series), series.ndim - 1, len(series), *as_3d(series.shape[1:], 1))
        kernel = "warp_sinc" if sinc else "warp_cubic"
        self.launch(kernel, 4 * series.size, series, field, out, *layout, add)

    def warp_adjoint(self, series: Array, sources: WarpSources, out: Array) -> None:
        layout = (series.ndim - 1, len(series), *as_3d(series.shape[1:], 1))
        self.launch("warp_cubic_adjoint", 16 * series.size, series, *sources, out, *layout)

    def flow_equations(
        self, series: Array, reference: Array, beside: float, ridge: float
    ) -> FlowEquations:
        frames, grid, ndim = len(series), series.shape[1:], series.ndim - 1
        nodes, pairs = tuple(size // FLOW_CELL for size in grid), (ndim + 3) * (ndim + 4) // 2
        moments = self.xp.empty((frames, *nodes, pairs), series.dtype)
        layout = (ndim, frames, *as_3d(grid, 1))
        self.launch("flow_moments", series.size, series, reference, moments, *layout)
        shapes = ((frames, *axes, math.prod(nodes)) for axes in ((ndim, ndim), (ndim,), (), ()))
        equations = FlowEquations(*(self.xp.empty(shape, series.dtype) for shape in shapes))
        scalars = (ndim, frames, *as_3d(nodes, 1), float(beside), float(ridge))
        self.launch("flow_equations", moments.size, moments, *equations, *scalars)
        return equations

    def haar_bands(self, series: Array, bands: Array, shift: Shape, *, back: bool = False) -> None:
        planes = (math.prod(series.shape[:-2]), *series.shape[-2:])
        self.launch("haar_bands", bands.size, series, bands, *planes, *shift, back)

    def patch_planes(self, image: Array, stack: Array, shift: Shape, *, back: bool = False) -> None:
        layout = (math.prod(image.shape[:-2]), *image.shape[-2:], math.isqrt(len(stack)))
        self.launch("patch_planes", stack.size, image, stack, *layout, *shift, back)

    def singular_gains(self, squares: Array, threshold: float, p: float) -> tuple[Array, Array]:
        size = squares.size
        sums = self.reduce("singular_gains", size, squares, size, float(threshold), float(p))
        return squares, sums[0]

    def on_blocks(
        self, work: Callable[..., Array], tiling: Tiling, changed: Array, *others: Array
    ) -> Array:
        matrix, sums = (len(changed), math.prod(tiling.block)), []
        block_bytes = (6 + len(others)) * math.prod(matrix) * changed.itemsize
        for chunk in self.chunks(math.prod(tiling.counts), block_bytes):
            count, stacks = chunk.stop - chunk.start, []
            place = (chunk.start, count, len(changed), *tiling_arguments(tiling))
            for series in (changed, *others):
                stacks.append(stack := self.xp.empty((count, *matrix), series.dtype))
                self.launch("copy_blocks", stack.size, series, stack, *place, False)
            sums.append(work(*stacks))
            self.launch("copy_blocks", stack.size, changed, stacks[0], *place, True)
        return sum(sums[1:], sums[0])
