"""Plans for the FFT convolutions in kernels/cpu: convolution, slices, coupled and volumes.cpp."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.cpu_fft import fft_plan
from cupyrecon.backend.cpu_library import aligned_zeros
from cupyrecon.backend.fft_lengths import fast_length, has_small_factors
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, as_3d, as_sets, complex_of

_COUPLED_TASKS = 8  # fixed, so that the sum over coils does not depend on the number of threads


def _with_small_factors(spectrum: HostArray, axis: int, size: int) -> HostArray:
    """The same convolution of `size` points along `axis`, at a length that factors."""
    length = spectrum.shape[axis]
    if has_small_factors(length):
        return spectrum
    lags = np.arange(1 - size, size)
    taps = np.moveaxis(np.fft.ifft(spectrum, axis=axis), axis, -1)
    padded = np.zeros((*taps.shape[:-1], fast_length(len(lags))), taps.dtype)
    padded[..., lags] = taps[..., lags]
    return np.moveaxis(np.fft.fft(padded).real, -1, axis)


def _fill_lanes(packed: HostArray, values: HostArray) -> None:
    """Deal the columns of (..., rows, columns) out to (..., groups, rows, lanes)."""
    lanes = packed.shape[-1]
    for group in range(packed.shape[-3]):
        columns = values[..., group * lanes : (group + 1) * lanes]
        packed[..., group, :, : columns.shape[-1]] = columns


@dataclass(frozen=True)
class _Planes:
    """A convolution with one or two axes transformed, in the order that the kernels read it."""

    weights: HostArray  # (frames, frequencies), or (frames, bands, frequencies, lanes)
    maps: HostArray  # (planes, coils, …)
    layout: tuple[Any, ...]  # PLANE_PARAMETERS, in kernels/cpu/plane.h

    @property
    def coils(self) -> int:
        return max(1, int(self.maps.shape[1]))


def _packed(
    spectrum: HostArray,
    maps: HostArray | None,
    grid: Shape,
    lanes: int,
    launch: Callable[..., None],
) -> _Planes:
    sets, coils = (1, 0) if maps is None else as_sets(maps, grid).shape[:2]
    grid = as_3d(grid, 1)
    spectrum = spectrum.reshape(len(spectrum), *as_3d(spectrum.shape[1:], 1))
    for axis, size in enumerate(grid):
        spectrum = _with_small_factors(spectrum, 1 + axis, size)
    transformed = [axis for axis in range(3) if spectrum.shape[1 + axis] > 1]
    others = sorted((axis for axis in range(3) if axis not in transformed), key=grid.__getitem__)
    order = [others[0], *transformed, *others[1:]]  # planes, rows, columns
    planes, rows, columns = (grid[axis] for axis in order)
    strides = [math.prod(grid[axis + 1 :]) for axis in order]

    real, dtype = spectrum.dtype, np.promote_types(spectrum.dtype, np.complex64)
    spectrum = spectrum.transpose(0, *(1 + axis for axis in order))[:, 0]
    down, down_order = fft_plan(spectrum.shape[1], dtype, lanes)
    across, across_order = fft_plan(spectrum.shape[2], dtype, lanes)
    if len(transformed) == 2:
        weights = aligned_zeros((len(spectrum), -(-down[0] // lanes), across[0], lanes), real)
        given = (np.ascontiguousarray(spectrum), *spectrum.shape, down_order, across_order)
        launch("pack_spectra", 2 * weights.size, weights, *given, 1 / spectrum[0].size)
    else:
        weights = np.ascontiguousarray(spectrum[:, down_order, 0] / spectrum[0].size)
        across = (0, *across[1:])

    packed_maps = aligned_zeros((planes, coils, sets, -(-columns // lanes), rows, 2, lanes), real)
    if maps is not None:
        by_plane = maps.reshape(sets, coils, *grid).transpose(
            2 + order[0], 1, 0, 2 + order[1], 2 + order[2]
        )
        _fill_lanes(packed_maps[..., 0, :], by_plane.real)
        _fill_lanes(packed_maps[..., 1, :], by_plane.imag)

    layout = (coils, sets, planes, rows, columns, *strides, *down, *across)
    return _Planes(weights, packed_maps, layout)


def plan_planes(
    spectrum: HostArray,
    maps: HostArray | None,
    grid: Shape,
    lanes: int,
    launch: Callable[..., None],
    terms: int | None = None,
) -> LinearMap:
    """`Backend.convolution`, with one or two axes transformed.

    With `terms`, the maps are that many, and `spectrum` has one for each, frame after frame.
    """
    plan = _packed(spectrum, maps, grid, lanes, launch)
    size = plan.weights[0].size
    own = terms or 1
    strides = (own * size if len(spectrum) > own else 0, size if terms else 0)
    arguments = (plan.maps, plan.weights, *strides)

    def apply(x: Array, out: Array) -> None:
        launch("convolve_planes", 8 * x.size * plan.coils, x, out, *arguments, len(x), *plan.layout)

    return apply


def plan_slices(
    spectra: HostArray,
    phases: HostArray,
    maps: HostArray,
    grid: Shape,
    lanes: int,
    launch: Callable[..., None],
) -> LinearMap:
    """`Backend.modulated_convolution`, likewise, with `phases` as its factors: (terms, slices)."""
    frames, terms = spectra.shape[:2]
    plan = _packed(spectra.reshape(-1, *spectra.shape[2:]), maps, grid, lanes, launch)
    by_set = np.repeat(phases, len(as_sets(maps, grid)) // phases.shape[1], axis=1)
    size = plan.weights[0].size
    strides = (size, terms * size if frames > 1 else 0)
    arguments = (plan.maps, plan.weights, *strides, by_set.astype(complex_of(spectra)), terms)

    def apply(x: Array, out: Array) -> None:
        launch("convolve_slices", 8 * x.size * plan.coils, x, out, *arguments, len(x), *plan.layout)

    return apply


def plan_coupled_planes(
    spectra: HostArray,
    maps: HostArray | None,
    grid: Shape,
    lanes: int,
    launch: Callable[..., None],
) -> LinearMap:
    """`Backend.coupled_convolution`, likewise."""
    plan = _packed(spectra, maps, grid, lanes, launch)
    by_frequency = np.moveaxis(plan.weights, 0, min(2, plan.weights.ndim - 1))
    matrices = aligned_zeros(by_frequency.shape, spectra.dtype)
    matrices[...] = by_frequency
    coils, layout = plan.coils, plan.layout
    shares = min(coils, -(-_COUPLED_TASKS // len(plan.maps)))
    arguments = (plan.maps, matrices, len(spectra), shares)

    def apply(x: Array, out: Array) -> None:
        sums = np.empty((shares, *x.shape), x.dtype)
        launch("convolve_coupled_planes", 8 * x.size * coils, x, sums, *arguments, len(x), *layout)
        sums.sum(axis=0, out=out)

    return apply


def plan_volumes(
    spectrum: HostArray,
    maps: HostArray | None,
    grid: Shape,
    lanes: int,
    launch: Callable[..., None],
) -> LinearMap:
    """`Backend.convolution`, with three axes transformed: the first, and then each plane's two."""
    spectrum = _with_small_factors(spectrum, 1, grid[0])
    depth, dtype = spectrum.shape[1], np.promote_types(spectrum.dtype, np.complex64)
    fft, order = fft_plan(depth, dtype, lanes)
    planes = [
        plan_planes(frame[order] / depth, None, grid[1:], lanes, launch) for frame in spectrum
    ]
    sets = np.ones((1, 1, *grid), dtype) if maps is None else as_sets(maps, grid)
    coils = np.ascontiguousarray(sets.swapaxes(0, 1), dtype)
    layout = (len(sets), grid[0], math.prod(grid[1:]), *fft)

    def apply(x: Array, out: Array) -> None:
        work = np.empty((depth, *grid[1:]), dtype)
        out.fill(0)
        for frame, coil in itertools.product(range(len(x)), coils):
            launch("encode_volume", 4 * work.size, x[frame], coil, work, *layout)
            planes[frame % len(planes)](work, work)  # a plane is read before it is written
            launch("decode_volume", 4 * work.size, out[frame], coil, work, *layout)

    return apply
