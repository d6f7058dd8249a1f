"""Coil maps on their own."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.scans import PHYSICS, calibrated, checked_part, one_part, prepared, sets_for
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, like, stream_of, warn_of_lost_gradients
from cupyrecon.backend.location import device_of, on_host
from cupyrecon.backend.terms import Array, HostArray, Kind, Shape, complex_of
from cupyrecon.errors import InputError
from cupyrecon.methods import KtSLR
from cupyrecon.mri.acquisition import Acquisition, stacked_sets
from cupyrecon.mri.arrays import as_grid
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.scan import Scan
from cupyrecon.toolbox.operands import backend_for, require_one_gpu

log = logging.getLogger("cupyrecon")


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
    if not kspace.size:  # it is refused as one scan
        return ()
    return tuple(kspace.shape[: max(0, kspace.ndim - 2 - sample_axes)])


def _map_sets(given: ScanPart, backend: Backend) -> HostArray:
    scan = calibrated(prepared(given, backend), KtSLR(), backend, np.dtype(np.complex64))
    for finding in scan.warnings:
        log.warning("warning: %s", finding)
    maps = on_host(sets_for(given, scan))
    return maps.swapaxes(0, 1) if scan.is_multiband else maps[0]  # sets come first, here


def _stacked(found: list[HostArray], batch: Shape, ndim: int, dtype: np.dtype[Any]) -> HostArray:
    """With zeros for the sets that a scan lacks, and no axis of sets if none has several."""
    maps = stacked_sets(found).astype(dtype, copy=False)
    most = maps.shape[1]
    if most > 1 and maps.ndim == ndim + 4:  # simultaneous slices go before the sets
        maps = maps.swapaxes(1, 2)
    return maps.reshape(*batch, *maps.shape[1 + (most == 1) :])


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
    """Estimate coil sensitivity maps from the centre of k-space, as `reconstruct` does.

    Smooth maps S and a low-resolution series x are fitted in turn to the samples of all frames:

        minimise Σ_coils ‖M F (S_c · x) − y_c‖²,  with Σ_coils |S_c|² = 1 in each pixel.

    kspace: (frames, coils, *samples), or an `Acquisition`. It may have batch axes in front, which
        share `mask` and `traj`. For a Cartesian batch, `shape` must then be given.
    mask, traj, shape, traj_units, options: as in `reconstruct`.
    sets: how many sets of maps. By default there is one, or two if the body folds over. In a batch,
        a scan that needs fewer than another has zeros for the rest.
    backend: as in `reconstruct`, but "auto" computes where k-space lies.

    Returns (coils, *grid), or (sets, coils, *grid) for several sets. The maps are the same kind of
    array as k-space, on its device and in its precision, and carry no gradient. Simultaneous
    slices add an axis in front.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> ramp = np.linspace(0.2, 1.4, 32) * np.ones((32, 1))
    >>> sens = np.stack([np.cos(ramp), np.sin(ramp)])
    >>> maps = cr.coil_maps(cr.Encoding(series.shape, sens=sens)(series))
    >>> bool(np.allclose(abs(maps[:, 16, 16]), sens[:, 16, 16], atol=0.02))
    True
    """
    arrays = {"mask": mask, "traj": traj, "shape": shape, "traj_units": traj_units}
    arrays |= {name: options.pop(name) for name in PHYSICS if name in options}
    options |= {} if sets is None else {"map_sets": sets}
    part = one_part(kspace) if isinstance(kspace, Acquisition | Scan) else None
    original = kspace if part is None else part.kspace
    warn_of_lost_gradients({"k-space": original, "traj": traj}, "coil maps are not differentiated")
    require_one_gpu({"k-space": original, "the mask": mask, "the trajectory": traj})
    selected = backend_for(backend, device_of(original), "k-space")
    with stream_of(original):
        values = adopt(original, "k-space")
        batch = _batch_shape(values, traj, shape) if part is None else ()
        items = [values[index] for index in np.ndindex(batch)] if part is None else [part]
        found = []
        for item in items:
            scan = replace(checked_part(item, arrays, options), sens=None)
            found.append(_map_sets(scan, selected))
        maps: Kind = like(_stacked(found, batch, len(scan.grid), complex_of(values)), original)
    return maps
