"""A scan's coil maps: those that were given, or else estimated ones."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, as_sets
from cupyrecon.calibration.map_sets import estimate_map_sets
from cupyrecon.calibration.separable import require_separable
from cupyrecon.compat.espirit import espirit
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import (
    centre_slices,
    stacked_sets,
    with_edges_repeated,
    without_empty_sets,
)
from cupyrecon.mri.grid_lines import pooled_as_trajectory
from cupyrecon.mri.part import ScanPart, once_for_slice
from cupyrecon.prepare import prepared_parts
from cupyrecon.prepare.samples import find_samples

log = logging.getLogger("cupyrecon")


def _of_single_band(reference: ScanPart, scan: ScanPart, backend: Backend) -> HostArray:
    """(sets, coils, *grid) for one of the simultaneous slices of `scan`."""
    reference = find_samples(
        replace(reference, options=replace(scan.options, multiband=None)), backend
    )
    if reference.traj is None and scan.traj is not None:  # its lines became a trajectory
        reference = pooled_as_trajectory(reference, np.zeros(len(reference.kspace), int), 1)
    reference = reference.on_wider_grid(scan.grid)
    return estimate_map_sets(reference, [reference], scan.options.map_sets, backend)


def own_maps(scan: ScanPart, backend: Backend) -> HostArray:
    """From the data of every echo and set of the scan's slice, or from its single-band scans."""
    if references := scan.auxiliary.single_band:
        return stacked_sets([_of_single_band(own, scan, backend) for own in references])
    field = scan.physics.field_map
    parts = (part.on_wider_grid(scan.grid) for part in prepared_parts(scan, backend))
    parts = (part.with_physics(field_map=field) for part in parts)
    return estimate_map_sets(scan, parts, scan.options.map_sets, backend)


def default_maps(scan: ScanPart, backend: Backend) -> HostArray:
    """Those that this part alone would be given, with no maps and no number of sets stated."""
    if scan.is_multiband and not scan.auxiliary.single_band:
        require_separable(scan)
    alone = replace(scan, slice_parts=None, options=replace(scan.options, map_sets=None))
    return own_maps(alone, backend)


def _estimated_maps(scan: ScanPart, backend: Backend, *, anew: bool) -> HostArray:
    if anew:
        return own_maps(scan, backend)
    return once_for_slice(scan, "maps", lambda: own_maps(scan, backend))


def _extended(given: HostArray, own: HostArray) -> HostArray:
    """One slice's `given` sets, carried on to a widened grid by its `own` estimated maps.

    Those take the strength and phase that the given ones have at the edge, so that no seam shows.
    """
    grid = own.shape[1:]
    inside: tuple[Any, ...] = (..., *centre_slices(grid, given.shape[2:]))
    maps = np.zeros((*given.shape[:2], *grid), np.promote_types(given.dtype, np.complex64))
    factor = (own[inside].conj() * given[0]).sum(axis=0) / (np.abs(own[inside]) ** 2).sum(axis=0)
    factor = np.where(factor == 0, np.abs(factor).max(), factor)
    maps[0] = own * with_edges_repeated(factor, grid)
    maps[inside] = given
    return maps


def maps_by_slice(maps: Array, scan: ScanPart) -> Array:
    """A scan's maps as (slices, sets, coils, *grid)."""
    return maps if scan.is_multiband else as_sets(maps, scan.grid)[None]


def _given_maps(scan: ScanPart, backend: Backend, *, anew: bool) -> Array:
    most = scan.options.map_sets or scan.options.recipe.most_given_map_sets
    maps = maps_by_slice(scan.sens, scan)[:, :most]
    maps = without_empty_sets(maps.swapaxes(0, 1)).swapaxes(0, 1)
    if maps.shape[3:] != scan.grid:
        own = np.ones((scan.slices, 1, 1, *scan.grid))
        if maps.shape[2] > 1:
            own = maps_by_slice(_estimated_maps(scan, backend, anew=anew), scan)
        maps = np.stack(list(map(_extended, on_host(maps), own[:, 0])))
    return maps if scan.is_multiband else maps[0]


def with_maps(scan: ScanPart, backend: Backend, *, anew: bool = False) -> ScanPart:
    """Estimated maps serve the slice's other echoes and sets too, unless they are made `anew`."""
    coils, sets = scan.kspace.shape[1], scan.options.map_sets or 1
    if scan.sens is not None:
        return replace(scan, sens=_given_maps(scan, backend, anew=anew))
    if sets > coils:
        raise InputError(f"{sets} sets of maps need at least as many coils, and there are {coils}")
    if scan.is_multiband and (coils == 1 or not scan.auxiliary.single_band):
        require_separable(scan)
    if coils == 1 and scan.is_multiband:
        return replace(scan, sens=np.ones((scan.slices, 1, 1, *scan.grid), np.complex64))
    if coils == 1:
        return scan
    if scan.options.recipe.maps == "espirit" and scan.physics.is_plain and not anew:
        return replace(scan, sens=espirit(scan, backend)[None])
    maps = _estimated_maps(scan, backend, anew=anew)
    if maps_by_slice(maps, scan).shape[1] > sets and not anew:
        log.info("the body folds over, so a second set of coil maps is used")
    return replace(scan, sens=maps)
