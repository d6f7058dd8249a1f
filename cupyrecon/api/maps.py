"""Coil maps on their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.scans import as_acquisition, calibrated, maps_for, one_part, prepared
from cupyrecon.backend import select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import (
    adopt,
    like,
    on_host,
    stream_of,
    warn_of_lost_gradients,
)
from cupyrecon.backend.terms import Array, HostArray, Kind, Shape, as_sets, complex_of
from cupyrecon.errors import InputError
from cupyrecon.methods import KtSLR
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.arrays import as_grid
from cupyrecon.mri.scan import Scan
from cupyrecon.toolbox.operands import require_one_gpu


def _batch_shape(kspace: Array, traj: Any, shape: Sequence[int] | None) -> Shape:
    """The axes before (frames, coils, *samples)."""
    if traj is not None:
        points = adopt(traj, "the trajectory").shape[:-1]
        sample_axes = len(points) - (points != kspace.shape[2:])
    elif shape is not None:
        sample_axes = len(as_grid(shape))
    elif (sample_axes := kspace.ndim - 2) > 3:
        raise InputError(
            f"k-space has shape {kspace.shape}. To tell its batch axes from its grid, pass shape"
        )
    return tuple(kspace.shape[: max(0, kspace.ndim - 2 - sample_axes)])


def _map_sets(given: Acquisition, backend: str | Backend) -> HostArray:
    selected = select_backend(backend, given.kspace)
    scan = calibrated(prepared(given, selected), KtSLR(), selected, np.dtype(np.complex64))
    return on_host(as_sets(maps_for(given, scan), given.grid))


def coil_maps(
    kspace: Kind | Acquisition[Kind] | Scan[Kind],
    mask: Any = None,
    traj: Any = None,
    shape: Sequence[int] | None = None,
    sets: int | None = None,
    *,
    traj_units: str | None = None,
    backend: str | Backend = "auto",
    **options: Any,
) -> Kind:
    """The maps that `reconstruct` would estimate and use: (coils, *grid), or (sets, coils, *grid).

    They are smooth, have a root sum of squares of 1, and are for the coils of `kspace`. They come
    as its kind of array, on its device and in its precision, and carry no gradient.

    kspace: (frames, coils, *samples), or a part of what `load` returns. It may have batch axes
        before those, which share `mask` and `traj`; on a grid, `shape` must then be given.
    sets: how many. By default there are two if the body folds over. In a batch, a scan that needs
        fewer than another has zeros for the rest.

    The other arguments are those of `reconstruct`.
    """
    arrays = {"mask": mask, "traj": traj, "shape": shape, "traj_units": traj_units}
    options |= {} if sets is None else {"map_sets": sets}
    warn_of_lost_gradients({"k-space": kspace, "traj": traj}, "coil maps are not differentiated")
    require_one_gpu({"k-space": kspace, "the mask": mask, "the trajectory": traj})
    original: Any = kspace
    batch: Shape = ()
    with stream_of(kspace):
        if isinstance(kspace, Acquisition | Scan):
            kspace = one_part(kspace)
            original, items = kspace.kspace, [kspace]
        else:
            values = adopt(kspace, "k-space")
            batch = _batch_shape(values, traj, shape)
            items = [values[index] for index in np.ndindex(batch)] or [values]
        scans = [replace(as_acquisition(item, arrays, options), sens=None) for item in items]
        found = [_map_sets(scan, backend) for scan in scans]
        most = max(map(len, found))
        maps = np.zeros((len(found), most, *found[0].shape[1:]), complex_of(scans[0].kspace))
        for padded, own in zip(maps, found, strict=True):
            padded[: len(own)] = own
        estimated: Kind = like(maps.reshape(*batch, *maps.shape[1 + (most == 1) :]), original)
    return estimated
