"""Coil maps by ESPIRiT (Uecker and others, 2014)."""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape, squared
from cupyrecon.compat.espirit.region import Calibration
from cupyrecon.errors import InputError

_LARGEST_SIDES, _SMALLEST_SIDE = {2: 6, 3: 5}, 3  # of the kernel, by the number of axes
_SIGNAL_SHARE = 0.02  # singular values below this share of the largest are noise
_LEAST_EIGENVALUE = 0.6  # below it there is no object; folded or weak tissue stays above
_SQUARINGS, _POWER_STEPS = 5, 6  # 192 plain steps: the top two eigenvalues can lie close


def _windows(region: HostArray, largest_side: int) -> tuple[HostArray, Shape]:
    """A row (coils × kernel) for each kernel-sized window that was sampled whole.

    The kernel is the largest that the region can calibrate.
    """
    axes, sampled = tuple(range(1, region.ndim)), region.any(axis=0)
    for side in range(largest_side, _SMALLEST_SIDE - 1, -1):
        kernel = tuple(min(side, (size + 1) // 2) for size in sampled.shape)
        whole: Array = sliding_window_view(sampled, kernel).all(axis=tuple(range(-len(axes), 0)))
        spans = [
            np.count_nonzero(np.moveaxis(whole, a, 0).reshape(n, -1).any(axis=1))
            for a, n in enumerate(whole.shape)
        ]
        if (
            all(span >= length - 1 for span, length in zip(spans, kernel, strict=True))
            and whole.any()
        ):
            rows = np.moveaxis(sliding_window_view(region, kernel, axes), 0, len(axes))[whole]
            return rows.reshape(len(rows), -1), kernel
    raise InputError(
        "coil maps cannot be estimated: even over all frames, the centre of k-space has no fully"
        " sampled region of 4 lines or more. Give maps with sens (--sens)"
    )


def _correlations(rows: HostArray, kernel: Shape, backend: Backend) -> Array:
    """The projection onto the rows' signal space, as a convolution: (coils, coils, *lags)."""
    xp, coils = backend.xp, rows.shape[1] // math.prod(kernel)
    matrix = backend.to_device(rows)
    few_rows = len(rows) < rows.shape[1]  # then the smaller Gram matrix is the rows' own
    squares, vectors = xp.linalg.eigh(
        matrix.conj() @ matrix.T if few_rows else matrix.T @ matrix.conj()
    )
    # With heavy noise the median is noise too, and what is not well above it is no signal.
    floor = xp.maximum(
        _SIGNAL_SHARE**2 * squares[-1], 0 if few_rows else 3 * squares[len(squares) // 4]
    )
    floor = xp.minimum(floor, squares[-1] / 100)
    if few_rows:
        vectors = (matrix.T @ vectors) / xp.sqrt(xp.maximum(squares, floor))
    projector = ((vectors * (squares > floor)) @ vectors.conj().T).reshape(
        coils, *kernel, coils, *kernel
    )
    projector = xp.moveaxis(projector, 1 + len(kernel), 1)
    lags = xp.zeros((coils, coils, *(2 * side - 1 for side in kernel)), projector.dtype)
    for tap in np.ndindex(*kernel):
        shifted = (
            slice(side - 1 - at, 2 * side - 1 - at) for side, at in zip(kernel, tap, strict=True)
        )
        lags[(..., *shifted)] += projector[(..., *tap)]
    return lags / math.prod(kernel)


def _to_image(spectrum: Array, places: list[HostArray], backend: Backend) -> Array:
    """A small centred spectrum, in the last axes, evaluated at `places` along each of them."""
    for along in places:
        axis = spectrum.ndim - len(places)
        count = spectrum.shape[axis]
        waves = np.exp(2j * np.pi * np.outer(np.arange(count) - count // 2, along))
        waves_on_device = backend.to_device(waves, spectrum.dtype)
        spectrum = backend.xp.tensordot(spectrum, waves_on_device, ((axis,), (0,)))
    return spectrum


def _top_eigenvectors(matrices: Array, start: Array, backend: Backend) -> Array:
    """Of (pixels, coils, coils), from (pixels, coils); zero where the eigenvalue is small."""
    xp, vectors = backend.xp, start[..., None]
    powers = matrices / _LEAST_EIGENVALUE  # so that no power that matters underflows
    for _ in range(_SQUARINGS):
        powers = xp.matmul(powers, powers)
    for _ in range(_POWER_STEPS):
        vectors = xp.matmul(powers, vectors)
        vectors *= 1 / xp.maximum(xp.sqrt(squared(vectors).sum(axis=1, keepdims=True)), 1e-18)
    eigenvalues = (vectors.conj() * xp.matmul(matrices, vectors)).real.sum(axis=1)
    return vectors[..., 0] * (eigenvalues > _LEAST_EIGENVALUE)


def _with_smooth_phase(maps: Array, strength: Array, backend: Backend) -> Array:
    """Refer the phase to the coil, or principal mix of coils, that comes least close to zero."""
    xp, flat = backend.xp, maps.reshape(len(maps), -1)
    weights = strength.ravel()
    principal = xp.linalg.eigh((flat * weights) @ flat.conj().T)[1][:, -1]
    candidates = xp.concatenate([(principal.conj() @ flat)[None], flat])
    risks = (weights / (squared(candidates) + 1e-5)).sum(axis=1)
    reference = xp.take(candidates, xp.argmin(risks)[None], axis=0)
    return (flat * xp.exp(-1j * xp.angle(reference)).astype(maps.dtype)).reshape(maps.shape)


def espirit_maps(
    calibration: Calibration, grid: Shape, backend: Backend, *, rough: bool = False
) -> Array:
    """Maps (coils, *grid): of unit norm on the object, and zero off it.

    `rough` ones come from a smaller kernel, whose eigenproblem is cheaper.
    """
    xp, region, coils = backend.xp, calibration.region, len(calibration.region)
    region = region / max(float(np.abs(region).max()), 1e-30)
    lags = _correlations(*_windows(region, _LARGEST_SIDES[len(grid)] - rough), backend)
    taper = functools.reduce(np.multiply.outer, (np.hanning(n + 2)[1:-1] for n in region.shape[1:]))
    blurred = backend.to_device(region * taper, np.complex64)
    down, *others = (
        (np.arange(size) - size // 2) / (size * field)
        for size, field in zip(grid, calibration.fields, strict=True)
    )
    maps, strength = xp.empty((coils, *grid), np.complex64), xp.empty(grid, np.float32)

    def fill(rows: slice) -> None:
        # The map is the top eigenvector of each pixel's matrix. A blurred image starts close to it.
        matrices, start = (_to_image(s, [down[rows], *others], backend) for s in (lags, blurred))
        strength[rows] = squared(start).sum(axis=0)
        stack = backend.to_device(xp.moveaxis(matrices.reshape(coils, coils, -1), 2, 0))
        vectors = _top_eigenvectors(stack, backend.to_device(start.reshape(coils, -1).T), backend)
        maps[:, rows] = vectors.T.reshape(start.shape)

    backend.map_chunks(fill, grid[0], 32 * coils**2 * math.prod(grid[1:]))
    return _with_smooth_phase(maps, strength / strength.max(), backend)
