"""Coil maps by ESPIRiT, as edition 1 estimates them, so that its records and checkpoints hold."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.calibration.espirit import region
from cupyrecon.calibration.espirit.maps import espirit_maps
from cupyrecon.methods import KtSLR
from cupyrecon.methods.base import quick_solve
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.problem import pose

# So heavily regularised that the image cannot take up the maps' errors.
_PILOT = KtSLR(
    solver="momentum",
    rank_weight=0.06,
    tv_weight=0.003,
    iterations=15,
    continuation=2.5,
    subbands=False,
    patches=False,
)


def _coil_images(scan: Acquisition, maps: HostArray, backend: Backend) -> HostArray:
    """(frames, coils, *grid), by a rough reconstruction."""
    posed = pose(replace(scan, sens=maps), backend, np.complex64)
    series = posed.to_image(quick_solve(_PILOT.resolved(posed.problem), posed.problem))
    return backend.to_host(series)[:, None] * maps


def _calibrate(acquisition: Acquisition, backend: Backend) -> region.Calibration:
    if acquisition.calibration is not None and (lines := region.from_lines(acquisition)):
        return lines
    if acquisition.traj is not None:
        return region.from_trajectory(acquisition, acquisition.gain, backend)
    centre = region.central_scan(acquisition, acquisition.gain)
    found = region.from_frames(centre)
    if not region.needs_pilot(centre):
        return found
    maps = backend.to_host(espirit_maps(found, centre.grid, backend, rough=True))
    return region.from_pilot(centre, _coil_images(centre, maps, backend))


def espirit(scan: Acquisition, backend: Backend) -> Array:
    """(coils, *grid), for a prepared scan."""
    return espirit_maps(_calibrate(scan, backend), scan.grid, backend)
