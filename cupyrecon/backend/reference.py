"""The NumPy backend: the fallback, and the reference that the kernels are checked against."""

import math

import numpy as np

from cupyrecon.backend.base import (
    Array,
    Differences,
    HostArray,
    LinearMap,
    Shape,
    Tiling,
    transformed_axes,
)
from cupyrecon.backend.host import HostBackend


def _squared(x: HostArray) -> HostArray:
    squares: HostArray = x.real**2 + x.imag**2
    return squares


def _removed(squares: HostArray, threshold: float, p: float) -> HostArray:
    ratio = np.divide(threshold**2, squares, np.ones_like(squares), where=squares > threshold**2)
    removed: HostArray = ratio ** (1 - p / 2)
    return removed


def _huber(squares: HostArray, removed: HostArray, threshold: float, p: float) -> HostArray:
    if p == 0:
        excess = -(threshold**2) / 2 * np.log(removed, np.zeros_like(removed), where=removed > 0)
    else:
        excess = (removed * squares - threshold**2) / p
    return np.where(squares > threshold**2, excess + threshold**2 / 2, squares / 2)


def _difference(x: HostArray, axis: int, differences: Differences) -> HostArray:
    change: HostArray = np.roll(x, -1, axis) - x
    if axis == 0:
        change *= differences.time_weight
        if not differences.periodic_time:
            change[-1] = 0
    return change


def _difference_adjoint(field: HostArray, axis: int, differences: Differences) -> HostArray:
    """For time that is not periodic, the last frame of `field` must be 0."""
    change: HostArray = np.roll(field, 1, axis) - field
    return change * differences.time_weight if axis == 0 else change


class NumpyBackend(HostBackend):
    name = "numpy"

    def describe(self) -> str:
        return "numpy (the slow path)"

    def convolution(self, spectrum: Array, maps: Array | None, grid: Shape) -> LinearMap:
        axes = transformed_axes(spectrum)
        padded = np.maximum(spectrum.shape[1:], grid)
        inside = (..., *map(slice, grid))
        coils = np.ones((1, *grid), spectrum.dtype) if maps is None else maps
        conjugates = coils.conj()
        weights = spectrum / math.prod(spectrum.shape[1:])

        def apply(x: Array, out: Array) -> None:
            for frame, image in enumerate(x):
                work = np.zeros((len(coils), *padded), x.dtype)
                np.multiply(coils, image, out=work[inside])
                work = self.fft(work, axes)
                work *= weights[frame % len(weights)]
                work = self.fft(work, axes, inverse=True)
                np.sum(conjugates * work[inside], axis=0, out=out[frame])

        return apply

    def gradient_shares(
        self, x: Array, share: Array, differences: Differences, threshold: float, p: float
    ) -> Array:
        squares = np.zeros_like(share)
        for axis in range(x.ndim):
            squares += _squared(_difference(x, axis, differences))
        share[...] = _removed(squares, threshold, p)
        return _huber(squares, share, threshold, p).sum()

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
        cost = np.sum((x.conj() * (normal / 2 - target)).real)
        normal -= target
        for axis in range(x.ndim):
            flux = share * _difference(x, axis, differences)
            normal += stiffness * _difference_adjoint(flux, axis, differences)
        normal[...] = x - step * normal
        return cost

    def extrapolate(self, x: Array, previous: Array, momentum: float) -> Array:
        change = x - previous
        previous[...] = x + momentum * change
        return np.array([_squared(change).sum(), _squared(x).sum()])

    def singular_gains(self, squares: Array, threshold: float, p: float) -> tuple[Array, Array]:
        removed = _removed(squares, threshold, p)
        penalties = _huber(squares, removed, threshold, p) - removed**2 * squares / 2
        return 1 - removed, penalties.sum()

    def shrink_blocks(
        self, series: Array, tiling: Tiling, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        frames, ndim = len(series), len(tiling.grid)
        axes = tuple(range(1, ndim + 1))
        inside = (..., *map(slice, tiling.grid))
        padded = np.zeros((frames, *np.multiply(tiling.counts, tiling.block)), series.dtype)
        padded[inside] = np.roll(series, np.negative(tiling.shift), axes)
        split = padded.reshape(frames, *np.column_stack([tiling.counts, tiling.block]).ravel())
        blocks = split.transpose(*range(1, 2 * ndim, 2), *range(0, 2 * ndim + 1, 2))
        stack = blocks.reshape(-1, frames, math.prod(tiling.block))
        penalty = self.shrink_singular_values(stack, threshold, p, precise=precise)
        blocks[...] = stack.reshape(blocks.shape)
        series[...] = np.roll(padded[inside], tiling.shift, axes)
        return penalty
