"""The steps that run as the kernels in kernels/*.h. The CPU and the GPU launch them alike."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from cupyrecon.backend.base import (
    Array,
    Backend,
    Differences,
    LinearMap,
    Shape,
    Tiling,
    as_3d,
    real_dtype,
    transformed_axes,
)


def tiling_arguments(tiling: Tiling) -> Shape:
    return (*as_3d(tiling.grid, 1), *as_3d(tiling.block, 1), *as_3d(tiling.shift, 0))


def _lattice(series: Array, differences: Differences) -> tuple[float, ...]:
    grid = as_3d(series.shape[1:], 1)
    return (len(series), *grid, differences.periodic_time, float(differences.time_weight))


class KernelBackend(Backend):
    @abstractmethod
    def run(self, kernel: str, real: np.dtype[Any], items: int, arguments: Sequence[Any]) -> None:
        """Run the `real`-precision build of `kernel`, which has about `items` elements of work."""

    @abstractmethod
    def partial_sums(self, items: int) -> int:
        """How many partial sums a reducing kernel writes for `items` elements."""

    def launch(self, kernel: str, items: int, *arguments: Any) -> None:
        """Run a kernel in the precision of its first argument, an array.

        Python ints arrive as Index and floats as Real, so a Real must be passed as a float.
        """
        real = real_dtype(arguments[0].dtype)
        typed = []
        for argument in arguments:
            if isinstance(argument, int | np.integer):
                argument = np.int64(argument)
            elif isinstance(argument, float | np.floating):
                argument = real.type(argument)
            elif not argument.flags.c_contiguous:
                raise ValueError(f"{kernel} was given an array that is not contiguous")
            elif argument.dtype.kind in "fc" and real_dtype(argument.dtype) != real:
                raise TypeError(f"{kernel} was given {argument.dtype} beside {real}")
            typed.append(argument)
        self.run(kernel, real, items, typed)

    def reduce(self, kernel: str, items: int, *arguments: Any) -> Array:
        """Launch a reducing kernel, and return its two sums."""
        sums = self.xp.zeros((self.partial_sums(items), 2), real_dtype(arguments[0].dtype))
        self.launch(kernel, items, sums, *arguments)
        return sums.sum(axis=0)

    def convolution(self, spectrum: Array, maps: Array | None, grid: Shape) -> LinearMap:
        grid = as_3d(grid, 1)
        spectrum = spectrum.reshape(len(spectrum), *as_3d(spectrum.shape[1:], 1))
        order = sorted(range(3), key=lambda axis: spectrum.shape[1 + axis] > 1)
        spectrum = spectrum.transpose(0, *(1 + axis for axis in order))
        axes, length = transformed_axes(spectrum), math.prod(spectrum.shape[1:])
        weights = self.to_device(spectrum / length)
        sizes = [grid[axis] for axis in order]
        padded = [max(pair) for pair in zip(sizes, spectrum.shape[1:], strict=True)]
        padding = (*sizes, *(math.prod(grid[axis + 1 :]) for axis in order), *padded)
        dtype = np.promote_types(spectrum.dtype, np.complex64)
        all_maps = self.xp.ones((1, *grid), dtype) if maps is None else maps
        image_bytes = 2 * math.prod(padded) * dtype.itemsize  # the FFT takes as much again

        def add_coils(x: Array, out: Array, maps: Array, weights: Array) -> None:
            counts = (len(x), len(maps))
            work = self.xp.empty((*counts, *padded), dtype)
            self.launch("encode_coils", work.size, x, maps, work, *counts, *padding)
            work = self.fft(work, axes) if axes else work
            stride = length if len(weights) > 1 else 0
            shapes = (stride, len(x), work.size // len(x), length)
            self.launch("weight_spectra", work.size, work, weights, *shapes)
            work = self.fft(work, axes, inverse=True) if axes else work
            self.launch("combine_coils", x.size, work, maps, out, *counts, *padding)

        def apply(x: Array, out: Array) -> None:
            out.fill(0)
            for frames in self.chunks(len(x), len(all_maps) * image_bytes):
                own_weights = weights[frames] if len(weights) > 1 else weights
                for coils in self.chunks(len(all_maps), image_bytes):
                    add_coils(x[frames], out[frames], all_maps[coils], own_weights)

        return apply

    def gradient_shares(
        self, x: Array, share: Array, differences: Differences, threshold: float, p: float
    ) -> Array:
        scalars = (*_lattice(x, differences), float(threshold), float(p))
        return self.reduce("gradient_shares", x.size, x, share, *scalars)[0]

    def descend(
        self,
        x: Array,
        normal: Array,
        target: Array,
        share: Array,
        differences: Differences,
        stiffness: float,
        step: float,
    ) -> Array:
        scalars = (*_lattice(x, differences), float(stiffness), float(step))
        return self.reduce("descend", x.size, x, normal, target, share, *scalars)[0]

    def extrapolate(self, x: Array, previous: Array, momentum: float) -> Array:
        return self.reduce("extrapolate", x.size, x, previous, x.size, float(momentum))

    def singular_gains(self, squares: Array, threshold: float, p: float) -> tuple[Array, Array]:
        size = squares.size
        sums = self.reduce("singular_gains", size, squares, size, float(threshold), float(p))
        return squares, sums[0]

    def shrink_blocks(
        self, series: Array, tiling: Tiling, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        matrix = (len(series), math.prod(tiling.block))
        penalty = 0
        for chunk in self.chunks(math.prod(tiling.counts), 6 * math.prod(matrix) * series.itemsize):
            stack = self.xp.empty((chunk.stop - chunk.start, *matrix), series.dtype)
            copy = (series, stack, chunk.start, len(stack), len(series), *tiling_arguments(tiling))
            self.launch("copy_blocks", stack.size, *copy, False)
            penalty = penalty + self.shrink_singular_values(stack, threshold, p, precise=precise)
            self.launch("copy_blocks", stack.size, *copy, True)
        return penalty
