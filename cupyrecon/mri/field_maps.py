"""A field map that the user gives, on the grid of a scan."""

from typing import Any

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import with_edges_repeated

_SAME_PROPORTIONS = 0.02
_FILL_BLUR = 2.0  # voxels. It rounds off the steps between the nearest known values


def filled(field: HostArray) -> HostArray:
    """With each NaN, as a fit leaves in the air, taken from the known voxels near it."""
    from scipy import ndimage

    if not (unknown := np.isnan(field)).any():
        return field
    if unknown.all():
        raise InputError("the field map holds only NaN")
    nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
    return np.where(unknown, ndimage.gaussian_filter(field[tuple(nearest)], _FILL_BLUR), field)


def _linear(new: int, old: int) -> HostArray:
    """(new, old): between two grids over one field of view, each centred on index n // 2."""
    places = np.clip((np.arange(new) - new // 2) * old / new + old // 2, 0, old - 1)
    return np.asarray(np.maximum(0, 1 - np.abs(places[:, None] - np.arange(old))))


def resampled(field: HostArray, grid: Shape) -> HostArray:
    """Its last axes on another grid over the same field of view, by linear interpolation."""
    return np.asarray(along_axes(field, list(map(_linear, grid, field.shape[-len(grid) :]))))


def _is_transposed(shape: Shape, image: Shape) -> bool:
    def fits(sizes: Shape) -> bool:
        return bool(np.ptp(np.log(np.divide(sizes, image))) < _SAME_PROPORTIONS)

    return fits(shape[::-1]) and not fits(shape)


def as_hertz(given: Any) -> HostArray:
    """From an array, or from what `fit` returns."""
    if isinstance(maps := getattr(given, "maps", None), dict):
        if "B0" not in maps:
            raise InputError("this fit has no B0 map. That takes t2star, and complex echoes")
        given = maps["B0"]
    field = on_host(adopt(given, "the field map"))
    if field.dtype.kind == "c" and np.nan_to_num(field.imag).any():
        raise InputError("the field map must be real, in Hz")
    if np.isinf(field).any():
        raise InputError("the field map holds infinity")
    return np.asarray(field.real, float)


def checked_field(given: Any, slices: int, grid: Shape, image: Shape) -> HostArray:
    """(slices or 1, *grid). A map of another size spans the field of view of the `image`, which
    is the part of the grid that is kept."""
    field = as_hertz(given)
    maps = field[None] if field.ndim == len(grid) else field
    if maps.ndim != len(grid) + 1 or len(maps) not in (1, slices) or not maps.size:
        each = f", or that for each of the {slices} slices" * (slices > 1)
        raise InputError(f"the field map has shape {field.shape}, but the image is {image}{each}")
    if maps.shape[1:] != grid and _is_transposed(maps.shape[1:], image):
        raise InputError(
            f"the field map has shape {field.shape}, but the image is {image}. Its axes seem to be"
            " in the opposite order: transpose it"
        )
    maps = np.stack([filled(own) for own in maps])
    if maps.shape[1:] == grid:
        return maps
    return np.stack([with_edges_repeated(own, grid) for own in resampled(maps, image)])
