"""Turning one stored image so that its voxels lie where another's do."""

import itertools

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.writers.series import Series

_SAME_PLACE = 0.3  # voxels


def as_volume(slices: HostArray, ndim: int) -> HostArray:
    """(…, slices, *grid) as (…, x, y, z), as NIfTI has them. `ndim` is the grid's."""
    slabs = slices if ndim == 3 else slices[..., None]
    return np.concatenate(list(np.moveaxis(slabs, -4, 0)), axis=-1)


def as_slices(volume: HostArray, series: Series) -> HostArray:
    """The inverse of `as_volume`."""
    slabs = np.stack(np.split(volume, series.shape[2], axis=-1), axis=-4)
    return slabs if len(series.grid) == 3 else slabs[..., 0]


def volume_shape(series: Series) -> Shape:
    return (*series.grid[:2], series.shape[2] * (*series.grid, 1)[2])


def has_place(stored: Series) -> bool:
    """A file that was saved with no geometry has its first voxel at the origin."""
    return bool(stored.first.directions and np.abs(stored.stack_affine()[0][:3, 3]).max() > 1e-3)


def _turned_to(volume: HostArray, affine: HostArray, series: Series) -> HostArray | None:
    """With its last three axes swapped and reversed so that its voxels lie where the series' do.
    None if they cannot."""
    shape, own = np.array(volume_shape(series)), series.stack_affine()[0]
    corners = np.array(list(itertools.product(*((0, n - 1) for n in shape))))
    wanted = np.linalg.solve(affine, own @ np.vstack([corners.T, np.ones(8)]))[:3].T
    for order in itertools.permutations(range(3)):
        if tuple(volume.shape[axis - 3] for axis in order) != tuple(shape):
            continue
        for flips in itertools.product((False, True), repeat=3):
            if (
                np.abs(np.where(flips, shape - 1 - corners, corners) - wanted[:, order]).max()
                < _SAME_PLACE
            ):
                turned = np.moveaxis(volume, [axis - 3 for axis in order], (-3, -2, -1))
                return np.flip(turned, tuple(axis - 3 for axis in range(3) if flips[axis]))
    return None


def aligned(stored: Series, series: Series, name: str) -> tuple[HostArray, str | None]:
    """`stored` as (sets, echoes, frames, slices, *grid) of `series`; and a warning, if it is taken
    voxel by voxel although it lies elsewhere."""
    volume = as_volume(stored.whole().swapaxes(2, 3), len(stored.grid))
    affine = stored.stack_affine()[0]
    if (turned := _turned_to(volume, affine, series)) is not None:
        return as_slices(turned, series), None
    if volume.shape[-3:] != volume_shape(series):
        raise InputError(
            f"{name} has {volume.shape[-3:]} voxels, but the series has {volume_shape(series)}."
            " Resample it to the series' grid"
        )
    is_placed = has_place(stored) and series.first.directions
    finding = f"{name} lies elsewhere in the patient than the series, and is taken voxel by voxel"
    return as_slices(volume, series), finding if is_placed else None
