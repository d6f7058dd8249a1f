"""The field of view, the coil maps and a learnt basis, once for each slice."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, as_sets
from cupyrecon.calibration.curves import with_learnt_basis
from cupyrecon.calibration.field import widen
from cupyrecon.calibration.map_sets import estimate_map_sets
from cupyrecon.compat.espirit import espirit
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import centre_slices, with_edges_repeated, without_empty_sets
from cupyrecon.mri.part import ScanPart, once_for_slice
from cupyrecon.prepare import prepared_parts

log = logging.getLogger("cupyrecon")


def _estimated_maps(scan: ScanPart, backend: Backend) -> HostArray:
    """(sets, coils, *grid), from the data of every echo and set of the scan's slice."""
    parts = (part.on_wider_grid(scan.grid) for part in prepared_parts(scan, backend))
    wanted = scan.options.map_sets
    return once_for_slice(scan, "maps", lambda: estimate_map_sets(scan, parts, wanted, backend))


def _extended(scan: ScanPart, given: HostArray, backend: Backend) -> HostArray:
    """`given` maps, carried on to a widened grid by estimated ones.

    Those take the strength and phase that the given ones have at the edge, so that no seam shows.
    """
    inside: tuple[Any, ...] = (..., *centre_slices(scan.grid, given.shape[2:]))
    maps = np.zeros((*given.shape[:2], *scan.grid), np.promote_types(given.dtype, np.complex64))
    own = _estimated_maps(scan, backend)[0] if given.shape[1] > 1 else np.ones(maps.shape[1:])
    factor = (own[inside].conj() * given[0]).sum(axis=0) / (np.abs(own[inside]) ** 2).sum(axis=0)
    factor = np.where(factor == 0, np.abs(factor).max(), factor)
    maps[0] = own * with_edges_repeated(factor, scan.grid)
    maps[inside] = given
    return maps


def _given_maps(scan: ScanPart, backend: Backend) -> HostArray:
    sets, wanted = as_sets(scan.sens, scan.grid), scan.options.map_sets
    sets = without_empty_sets(sets[: wanted or scan.options.recipe.most_given_map_sets])
    return sets if sets.shape[2:] == scan.grid else _extended(scan, on_host(sets), backend)


def _with_maps(scan: ScanPart, backend: Backend) -> ScanPart:
    coils, sets = scan.kspace.shape[1], scan.options.map_sets or 1
    if scan.sens is not None:
        return replace(scan, sens=_given_maps(scan, backend))
    if sets > coils:
        raise InputError(f"{sets} sets of maps need at least as many coils, and there are {coils}")
    if coils == 1:
        return scan
    if scan.options.recipe.maps == "espirit":
        return replace(scan, sens=espirit(scan, backend)[None])
    maps = _estimated_maps(scan, backend)
    if len(maps) > sets:
        log.info("the body folds over, so a second set of coil maps is used")
    return replace(scan, sens=maps)


def calibrate(scan: ScanPart, backend: Backend) -> ScanPart:
    """A prepared scan on a grid that holds the body, and with maps: (sets, coils, *grid).

    A single coil needs none.
    """
    scan = widen(scan, backend)
    scan = _with_maps(scan, backend)
    return with_learnt_basis(scan, backend)
