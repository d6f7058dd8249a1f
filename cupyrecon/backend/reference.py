"""The NumPy backend: the fallback, and the reference that the kernels are checked against."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cupyrecon.backend import reference_motion
from cupyrecon.backend.host import HostBackend
from cupyrecon.backend.shrinkage_rule import removed_share
from cupyrecon.backend.terms import (
    SECOND_TIME,
    Array,
    Differences,
    FlowEquations,
    HostArray,
    LinearMap,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Shape,
    Stride,
    Tiling,
    WarpSources,
    as_sets,
    squared,
    transformed_axes,
    unpacked_hermitian,
)


def _huber(squares: HostArray, removed: HostArray, threshold: float, p: float) -> HostArray:
    if p == 0:
        excess = -(threshold**2) / 2 * np.log(removed, np.zeros_like(removed), where=removed > 0)
    else:
        excess = (removed * squares - threshold**2) / p
    return np.where(squares > threshold**2, excess + threshold**2 / 2, squares / 2)


def _along(x: HostArray, axis: int, differences: Differences) -> HostArray:
    """A view of a series with `axis` first, and its two time axes apart."""
    apart = x.reshape(-1, differences.period or len(x), *x.shape[1:])
    return np.moveaxis(apart, axis + 1, 0)


def _wraps(axis: int, differences: Differences) -> bool:
    return axis > 0 or (axis != SECOND_TIME and differences.periodic_time)


def _difference(x: HostArray, axis: int, differences: Differences) -> HostArray:
    out = np.empty_like(x)
    values, change = (_along(series, axis, differences) for series in (x, out))
    change[...] = (np.roll(values, -1, 0) - values) * differences.weight(axis)
    change[-1] *= _wraps(axis, differences)
    return out


def _difference_adjoint(field: HostArray, axis: int, differences: Differences) -> HostArray:
    out = field * differences.weight(axis)
    flux = _along(out, axis, differences)
    flux[-1] *= _wraps(axis, differences)
    flux[...] = np.roll(flux, 1, 0) - flux
    return out


def _patch_pixels(origins: HostArray, side: int, width: int) -> HostArray:
    """The index of every pixel of the patches at `origins`, along a new last axis."""
    pixels: HostArray = origins[..., None] + _block_offsets((side, side), width)
    return pixels


def _block_offsets(shape: Shape, width: int) -> HostArray:
    return np.add.outer(np.arange(shape[0]) * width, np.arange(shape[1])).ravel()


# f and f′ of each concave penalty φ(x; a) = f(a x) / a.
_CONCAVE: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "rational": (lambda u: u / (1 + u / 2), lambda u: (1 + u / 2) ** -2),
    "log": (np.log1p, lambda u: 1 / (1 + u)),
    "arctan": (
        lambda u: 2 / math.sqrt(3) * (np.arctan((1 + 2 * u) / math.sqrt(3)) - math.pi / 6),
        lambda u: 1 / (1 + u + u**2),
    ),
    "laplace": (lambda u: -np.expm1(-u), lambda u: np.exp(-u)),
}


class NumpyBackend(HostBackend):
    name = "numpy"

    def describe(self) -> str:
        return "numpy (the slow path)"

    def _filtered(
        self, images: Array, sets: Array, spectrum: Array, weigh: Callable[[Array], Array]
    ) -> Array:
        """(…, sets, *grid), with weigh(spectra of the coil images) between the two FFTs."""
        axes, grid = transformed_axes(spectrum), sets.shape[2:]
        inside: tuple[Any, ...] = (..., *map(slice, grid))
        outer = images.ndim - len(grid) - 1
        padded = np.maximum(spectrum.shape[1:], grid)
        work = np.zeros((*images.shape[:outer], sets.shape[1], *padded), images.dtype)
        np.sum(sets * np.expand_dims(images, outer + 1), axis=outer, out=work[inside])
        work = self.fft(weigh(self.fft(work, axes)), axes, inverse=True)
        return np.sum(sets.conj() * np.expand_dims(work[inside], outer), axis=outer + 1)

    def convolution(self, spectrum: Array, maps: Array | None, grid: Shape) -> LinearMap:
        sets = np.ones((1, 1, *grid), spectrum.dtype) if maps is None else as_sets(maps, grid)
        weights = spectrum / math.prod(spectrum.shape[1:])

        def apply(x: Array, out: Array) -> None:
            for frame, images in enumerate(x.reshape(len(x), len(sets), *grid)):
                weigh = functools.partial(np.multiply, weights[frame % len(weights)])
                out[frame] = self._filtered(images, sets, spectrum, weigh).reshape(x.shape[1:])

        return apply

    def coupled_convolution(
        self, spectra: Array, order: int, maps: Array | None, grid: Shape
    ) -> LinearMap:
        sets = np.ones((1, 1, *grid), spectra.dtype) if maps is None else as_sets(maps, grid)
        matrices = unpacked_hermitian(spectra / math.prod(spectra.shape[1:]), order)
        couple = functools.partial(np.einsum, "kl...,lc...->kc...", matrices)

        def apply(x: Array, out: Array) -> None:
            images = x.reshape(order, len(sets), *grid)
            out[...] = self._filtered(images, sets, spectra, couple).reshape(x.shape)

        return apply

    def sweep_time(self, x: Array, inverse_pivots: Array, coupling: float) -> None:
        x[0] *= inverse_pivots[0]
        for frame in range(1, len(x)):
            x[frame] = inverse_pivots[frame] * (x[frame] + coupling * x[frame - 1])
        for frame in reversed(range(len(x) - 1)):
            x[frame] += coupling * inverse_pivots[frame] * x[frame + 1]

    def difference(self, x: Array, out: Array, axis: int, differences: Differences) -> None:
        out[...] = _difference(x, axis, differences)

    def add_difference_adjoint(
        self, field: Array, out: Array, axis: int, differences: Differences
    ) -> None:
        out += _difference_adjoint(field, axis, differences)

    def shrink_vectors(self, field: Array, out: Array, threshold: float, p: float) -> Array:
        gains, penalty = self.singular_gains(squared(field).sum(axis=0), threshold, p)
        np.multiply(field, gains, out=out)
        return penalty

    def concave_gains(
        self, squares: Array, weight: float, a: float, penalty: str
    ) -> tuple[Array, Array]:
        value, slope = _CONCAVE[penalty]
        kept = squares > weight**2
        y = np.sqrt(squares[kept], dtype=float)
        x, width = y - weight, weight  # bisection: the root lies between x and x + width
        for _ in range(np.finfo(squares.dtype).nmant + 2):
            width /= 2
            x += width * (x + width + weight * slope(a * (x + width)) < y)
        gains = np.zeros_like(squares)
        gains[kept] = x / y
        return gains, squares.dtype.type(weight * np.sum(value(a * x) / a if a else x))

    def match_patches(self, image: Array, search: PatchSearch) -> Array:
        pixels, width = image.ravel(), image.shape[1]
        own = pixels[_patch_pixels(search.references, search.side, width)]
        candidates = search.windows[:, None] + _block_offsets(search.window, width)
        distances = np.empty(candidates.shape, image.real.dtype)
        for chunk in self.chunks(len(own), 32 * candidates.shape[1] * own.shape[1]):
            others = pixels[_patch_pixels(candidates[chunk], search.side, width)]
            distances[chunk] = squared(others - own[chunk, None]).sum(axis=2)
        distances[candidates == search.references[:, None]] = -1
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : search.members]
        return np.take_along_axis(candidates, nearest, axis=1)

    def track_patches(self, guide: Array, tracking: PatchTracking) -> Array:
        (frames, height, width), side, first = guide.shape, tracking.side, tracking.first
        shifts = np.indices((2 * tracking.reach + 1,) * 2).reshape(2, 1, -1) - tracking.reach
        rows, columns = np.array(np.divmod(tracking.references[:, None], width)) + shifts
        inside = (rows >= 0) & (columns >= 0) & (rows + side <= height) & (columns + side <= width)
        candidates, groups = np.where(inside, rows * width + columns, 0), np.arange(len(rows))
        tolls = np.where(inside, 1 + tracking.inertia * np.hypot(*shifts), np.inf)

        def patches(frame: int, origins: HostArray) -> Array:
            values = guide[frame].ravel()[_patch_pixels(origins, side, width)]
            return values / (np.linalg.norm(values, axis=-1, keepdims=True) + tracking.faint)

        found = np.repeat(tracking.references[:, None], frames, axis=1)
        for order in (range(first + 1, frames), range(first - 1, -1, -1)):
            looks = patches(first, tracking.references)
            for frame in order:
                seen = patches(frame, candidates)
                best = ((squared(seen - looks[:, None]).sum(axis=2) + 1e-4) * tolls).argmin(axis=1)
                found[:, frame] = candidates[groups, best]
                looks += tracking.uptake * (seen[groups, best] - looks)
        return found + np.arange(frames) * height * width

    def gather_patches(self, image: Array, groups: PatchGroups) -> tuple[Array, Array]:
        stack = image.ravel()[_patch_pixels(groups.origins, groups.side, image.shape[1])]
        means = stack.mean(axis=1)
        return stack - means[:, None], means

    def add_patches(
        self, image: Array, coverage: Array, stack: Array, means: Array, groups: PatchGroups
    ) -> None:
        pixels = _patch_pixels(groups.origins, groups.side, image.shape[1]).ravel()
        np.add.at(image.reshape(-1), pixels, (stack + means[:, None]).ravel())
        np.add.at(coverage.reshape(-1), pixels, 1)

    def gradient_shares(
        self, x: Array, share: Array, differences: Differences, threshold: float, p: float
    ) -> Array:
        squares = np.zeros_like(share)
        for axis in differences.axes(x.shape):
            squares += squared(_difference(x, axis, differences))
        share[...] = removed_share(squares, threshold, p)
        return _huber(squares, share, threshold, p).sum()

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
        cost = np.sum((x.conj() * (normal / 2 - target)).real)
        normal -= target
        for axis in differences.axes(x.shape):
            flux = share * _difference(x, axis, differences)
            normal += stiffness * _difference_adjoint(flux, axis, differences)
        normal[...] = x + stride.push * (x - stride.behind) - stride.step * normal
        return cost

    def extrapolate(self, x: Array, previous: Array, momentum: float) -> Array:
        change = x - previous
        previous[...] = x + momentum * change
        return np.array([squared(change).sum(), squared(x).sum()])

    def set_sparse_aside(self, x: Array, sparse: Array) -> None:
        x[...], sparse[...] = x - sparse, x.copy()

    def keep_sparse(
        self,
        x: Array,
        sparse: Array,
        levels: Array,
        scale: float,
        least_limit: float,
        outlier_share: float,
    ) -> Array:
        pooled = removed = sparse - x
        for axis in (axis for axis in range(1, x.ndim) if x.shape[axis] > 1):
            pooled = np.roll(pooled, 1, axis) + pooled + np.roll(pooled, -1, axis)
        padded = np.pad(pooled, [(2, 2), *[(0, 0)] * (x.ndim - 1)])
        powers = squared(np.stack([pooled, sum(padded[t : t + len(x)] for t in range(5))]))
        limits = scale * np.stack([levels.real, levels.imag])[:, None] + least_limit
        sparse[...] = (1 - (limits / np.maximum(powers, limits)).min(axis=0)) * removed
        x += sparse
        brief, longer = np.where(powers > limits, outlier_share * limits, powers).sum(axis=1)
        return (brief + 1j * longer).astype(x.dtype)

    def warp(
        self, series: Array, field: Array, out: Array, *, sinc: bool = False, add: bool = False
    ) -> None:
        for frame, shifts, target in zip(series, field, out, strict=True):
            warped = reference_motion.warped(frame, shifts, sinc=sinc)
            target[...] = target + warped if add else warped

    def warp_adjoint(self, series: Array, sources: WarpSources, out: Array) -> None:
        for frame, shifts, target in zip(series, sources.field, out, strict=True):
            target[...] = reference_motion.spread_back(frame, shifts)

    def flow_equations(
        self, series: Array, reference: Array, beside: float, ridge: float
    ) -> FlowEquations:
        each = (reference_motion.flow_equations(own, reference, beside, ridge) for own in series)
        return FlowEquations(*(np.array(terms, series.dtype) for terms in zip(*each, strict=True)))

    def haar_bands(self, series: Array, bands: Array, shift: Shape, *, back: bool = False) -> None:
        moved = np.roll(series, np.negative(shift), (-2, -1))
        height, width = 2 * bands.shape[-2], 2 * bands.shape[-1]
        corners = [moved[..., y:height:2, x:width:2] for y in (0, 1) for x in (0, 1)]
        (a, b, c, d), targets = (bands, corners) if back else (corners, bands)
        mixes = (a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d)
        for target, mix in zip(targets, mixes, strict=True):
            target[...] = mix / 2
        if back:
            series[...] = np.roll(moved, shift, (-2, -1))

    def patch_planes(self, image: Array, stack: Array, shift: Shape, *, back: bool = False) -> None:
        side, (rows, columns) = math.isqrt(len(stack)), stack.shape[-2:]
        moved = np.roll(image, np.negative(shift), (-2, -1))
        for plane, (y, x) in zip(stack, np.ndindex(side, side), strict=True):
            pixels = moved[..., y : rows * side : side, x : columns * side : side]
            source, target = (plane, pixels) if back else (pixels, plane)
            target[...] = source
        if back:
            image[...] = np.roll(moved, shift, (-2, -1))

    def singular_gains(self, squares: Array, threshold: float, p: float) -> tuple[Array, Array]:
        removed = removed_share(squares, threshold, p)
        penalties = _huber(squares, removed, threshold, p) - removed**2 * squares / 2
        return 1 - removed, penalties.sum()

    def on_blocks(
        self, work: Callable[..., Array], tiling: Tiling, changed: Array, *others: Array
    ) -> Array:
        frames, ndim = len(changed), len(tiling.grid)
        axes, inside = tuple(range(1, ndim + 1)), (..., *map(slice, tiling.grid))
        whole = np.multiply(tiling.counts, tiling.block)
        padded = np.zeros((1 + len(others), frames, *whole), changed.dtype)
        for own, series in zip(padded, (changed, *others), strict=True):
            own[inside] = np.roll(series, np.negative(tiling.shift), axes)
        split = padded.reshape(-1, frames, *np.column_stack([tiling.counts, tiling.block]).ravel())
        blocks = split.transpose(0, *range(2, 2 * ndim + 1, 2), *range(1, 2 * ndim + 2, 2))
        stacks = blocks.reshape(len(padded), -1, frames, math.prod(tiling.block))
        total = work(*stacks)
        blocks[0] = stacks[0].reshape(blocks.shape[1:])
        changed[...] = np.roll(padded[0][inside], tiling.shift, axes)
        return total
