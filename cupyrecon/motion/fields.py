"""Displacement fields, held at the nodes of a coarse grid.

A field u is (frames, ndim, *nodes), in voxels of the image. It takes each frame to a common
position: registered[t](r) = image[t](r + u[t](r)). Nodes and voxels are the centres of equal cells
that span the same field of view, and a field between its nodes is the sum of cosines through them.
"""

import functools
import math

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape

_INVERSE_STEPS = 4  # each multiplies the error by the strain, which is seldom above 0.3
_REACH = 4  # deviations. Smaller weights would be denormal numbers, which are slow
_KEPT_MATRICES = 32  # a run asks for the same dozen or two, hundreds of times


def _centres(count: int) -> HostArray:
    return (np.arange(count) + 0.5) / count


@functools.lru_cache(_KEPT_MATRICES)
def cosines(points: int, count: int) -> HostArray:
    """The first `count` cosines at so many points. They are orthonormal, if those are equal."""
    waves = np.cos(np.pi * np.outer(_centres(points), np.arange(count)))
    return np.asarray(waves * np.sqrt(np.where(np.arange(count), 2, 1) / count))


@functools.lru_cache(_KEPT_MATRICES)
def _averaging(points: int, size: int, deviation: float) -> HostArray:
    """(points, size): Gaussian means, whose `deviation` is in the spacing of the points."""
    apart = np.abs(_centres(points)[:, None] - _centres(size)) * min(points, size) / deviation
    bell = np.exp(-(apart**2) / 2) * (apart < _REACH)
    return np.asarray(bell / bell.sum(axis=1, keepdims=True))


def averaged(images: HostArray | Array, grid: Shape, deviation: float, backend: Backend) -> Array:
    """Real `images`, blurred onto another `grid`. The `deviation` is in that grid's voxels."""
    pairs = zip(grid, images.shape[-len(grid) :], strict=True)
    matrices = [backend.to_device(_averaging(*pair, deviation), images.dtype) for pair in pairs]
    return backend.to_device(backend.along_axes(images, matrices))


def interpolated(field: Array, grid: Shape, backend: Backend) -> Array:
    """At the points of a finer `grid`."""
    matrices = [
        backend.to_device(cosines(size, count) @ cosines(count, count).T, field.dtype)
        for size, count in zip(grid, field.shape[2:], strict=True)
    ]
    return backend.to_device(backend.along_axes(field, matrices))


def spacing(points: Shape, grid: Shape) -> HostArray:
    """Of these points along each axis, in voxels of the `grid`: (ndim, 1, …), like a field."""
    return np.divide(grid, points).reshape(-1, *[1] * len(grid))


def in_units_of(points: Shape, field: Array, grid: Shape, backend: Backend) -> Array:
    """A field that is in voxels of the `grid`, in the spacing of these points."""
    return backend.multiply(backend.to_device(1 / spacing(points, grid), field.dtype), field)


def displaced(field: Array, by: Array, grid: Shape, backend: Backend) -> Array:
    """field(r + by(r)), for two fields on the same nodes."""
    shifts, out = in_units_of(field.shape[2:], by, grid, backend), backend.xp.empty_like(field)
    moved = backend.xp.empty((len(field), *field.shape[2:]), field.dtype)
    for axis in range(len(grid)):
        backend.warp(backend.to_device(field[:, axis]), shifts, moved)
        backend.multiply(1.0, moved, out=out[:, axis])
    return out


def inverse(field: Array, grid: Shape, backend: Backend) -> Array:
    """The field v that undoes u: v(r) = −u(r + v(r))."""
    back = backend.multiply(-1.0, field)
    for _ in range(_INVERSE_STEPS):
        back = backend.multiply(-1.0, displaced(field, back, grid, backend))
    return back


def warped(series: Array, field: Array, backend: Backend, *, sinc: bool = False) -> Array:
    """series[t](r + field[t](r)). Only a few frames' fields are made whole at a time."""
    grid, out = series.shape[1:], backend.xp.empty_like(series)
    for frames in backend.chunks(len(series), 2 * len(grid) * math.prod(grid) * field.itemsize):
        whole = interpolated(field[frames], grid, backend)
        backend.warp(series[frames], whole, out[frames], sinc=sinc)
    return out


def principal_curves(
    field: HostArray, weights: HostArray, most: int
) -> tuple[HostArray, HostArray]:
    """The orthonormal time curves, (frames, curves), that hold most of a field; and each one's mean
    square displacement. `weights`, (*nodes), sum to 1."""
    rows = (field * np.sqrt(weights)).reshape(len(field), -1).astype(float)
    if len(rows) > rows.shape[1]:
        curves, sizes, _ = np.linalg.svd(rows, full_matrices=False)
        return curves[:, :most], sizes[:most] ** 2 / len(rows)
    powers, curves = np.linalg.eigh(rows @ rows.T / len(rows))
    return curves[:, ::-1][:, :most], np.maximum(powers[::-1][:most], 0)
