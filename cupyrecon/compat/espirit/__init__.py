"""Coil maps by ESPIRiT, as edition 1 estimates them, so that its records and checkpoints hold."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.compat.espirit import region
from cupyrecon.compat.espirit.maps import espirit_maps
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import pose


def _coil_images(scan: ScanPart, maps: HostArray, backend: Backend) -> HostArray:
    """(frames, coils, *grid), by a rough reconstruction."""
    posed = pose(replace(scan, sens=maps), backend, np.complex64)
    series = posed.to_image(scan.options.recipe.espirit_pilot.solve(posed.problem))
    return backend.to_host(series)[:, None] * maps


def _calibrate(acquisition: ScanPart, backend: Backend) -> region.Calibration:
    if acquisition.auxiliary.reference_lines is not None and (
        lines := region.from_lines(acquisition)
    ):
        return lines
    if acquisition.traj is not None:
        return region.from_trajectory(acquisition, acquisition.gain, backend)
    centre = region.central_scan(acquisition, acquisition.gain)
    found = region.from_frames(centre)
    if not region.needs_pilot(centre):
        return found
    maps = backend.to_host(espirit_maps(found, centre.grid, backend, rough=True))
    return region.from_pilot(centre, _coil_images(centre, maps, backend))


def espirit(scan: ScanPart, backend: Backend) -> Array:
    """(coils, *grid), for a prepared scan."""
    return espirit_maps(_calibrate(scan, backend), scan.grid, backend)
