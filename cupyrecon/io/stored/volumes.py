"""A mask or a map from a file, on the grid of a series."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers.array_files import read_array
from cupyrecon.io.readers.formats import format_of, reading, split_reference
from cupyrecon.io.stored import describes_itself, read_stored
from cupyrecon.io.stored.orientation import aligned, as_slices, volume_shape
from cupyrecon.io.writers.series import Quantity, Series


def on_grid_of(array: HostArray, series: Series, name: str, *, slices_first: bool) -> HostArray:
    """A plain array as (slices, *grid). Its slices may come first or last. If both fit, the
    format's usual order holds."""
    shape, squeezed = (series.shape[2], *series.grid), array.squeeze().shape
    volume = volume_shape(series)
    fits_first, fits_last = (squeezed == tuple(n for n in own if n > 1) for own in (shape, volume))
    if fits_first and (slices_first or not fits_last):
        return array.reshape(shape)
    if fits_last:
        return as_slices(array.reshape(volume), series)
    if array.shape == (volume[2], *volume[:2]):  # the slices of a NIfTI file are one volume
        return as_slices(np.moveaxis(array, 0, -1), series)
    wanted = shape[shape[0] == 1 :]
    raise InputError(f"{name} has shape {array.shape}, but the series' grid is {wanted}")


def read_volume(reference: str, series: Series) -> tuple[HostArray, str | None]:
    """(slices, *grid), and any warning."""
    path: Path = split_reference(reference)[0]
    with reading(path):
        if not describes_itself(path):
            array, is_numpy = read_array(reference, "the map"), format_of(path) in ("npy", "npz")
            return on_grid_of(array, series, reference, slices_first=is_numpy), None
    values, finding = aligned(read_stored(reference)[0], series, reference)
    if values.shape[:3] != (1, 1, 1):
        raise InputError(f"{reference} must be one image or volume, but it is a series")
    return values[0, 0, 0], finding


def _plain_map(reference: str, series: Series) -> HostArray:
    """(frames, slices, *grid). One that a fit wrote may have frames, echoes and sets of its own."""
    path = split_reference(reference)[0]
    array, kind = read_array(reference, "the map").real, format_of(path)
    if kind == "cfl" and (stored := read_stored(reference)[0]).grid == series.grid:
        return np.asarray(stored.whole()[0, 0].swapaxes(0, 1).real)
    outer, rest = divmod(array.size, series.shape[2] * int(np.prod(series.grid)))
    if outer < 2 or rest:
        return on_grid_of(array, series, reference, slices_first=kind in ("npy", "npz"))[None]
    if kind.startswith("mat"):
        ndim = len(series.grid)
        array = array.transpose(*range(array.ndim - 1, ndim - 1, -1), *range(ndim))
    if array.shape[-len(series.grid) :] != series.grid:
        raise InputError(
            f"{reference} has shape {array.shape}, but the series' grid is {series.grid}"
        )
    has_frames = array.shape[-len(series.grid) - 1] == series.frames and not outer % series.frames
    frames = series.frames if has_frames else 1
    return np.asarray(array.reshape(-1, series.shape[2], frames, *series.grid)[0].swapaxes(0, 1))


def read_map(reference: str, series: Series) -> tuple[Series, str | None]:
    """With the series' slices and geometry, and any frames of its own. Of several echoes or sets,
    it has the first. Also returns any warning."""
    path, finding = split_reference(reference)[0], None
    quantity = Quantity(path.name, "")
    with reading(path):
        if describes_itself(path):
            stored = read_stored(reference)[0]
            whole, finding = aligned(stored, series, reference)
            values, quantity = whole[0, 0].real, stored.quantity or quantity
        else:
            values = _plain_map(reference, series)
    slices = enumerate(series.slice_placements)
    parts = [(values[:, n], replace(own, index={"slice": n})) for n, own in slices]
    return replace(Series.of(parts), quantity=quantity), finding
