"""Coil maps for a scan that comes without them."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.calibration import region
from cupyrecon.calibration.espirit import espirit_maps
from cupyrecon.methods import KtSLR
from cupyrecon.methods.base import quick_solve
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.problem import pose
from cupyrecon.prepare.samples import surveyed

# So heavily regularised that the image cannot take up the maps' errors.
_PILOT = KtSLR(rank_weight=0.06, tv_weight=0.003, iterations=15, subbands=False)


def _coil_images(scan: Acquisition, maps: HostArray, backend: Backend) -> HostArray:
    """(frames, coils, *grid), by a rough reconstruction."""
    posed = pose(replace(scan, sens=maps), 1.0, backend, np.complex64)
    series = posed.to_image(quick_solve(_PILOT.resolved(posed.problem), posed.problem))
    return backend.to_host(series)[:, None] * maps


def _calibrate(acquisition: Acquisition, gain: float, backend: Backend) -> region.Calibration:
    if acquisition.calibration is not None and (lines := region.from_lines(acquisition)):
        return lines
    if acquisition.traj is not None:
        return region.from_trajectory(acquisition, gain, backend)
    centre = region.central_scan(acquisition, gain)
    found = region.from_frames(centre)
    if not region.needs_pilot(centre):
        return found
    maps = backend.to_host(espirit_maps(found, centre.grid, backend, rough=True))
    return region.from_pilot(centre, _coil_images(centre, maps, backend))


def with_maps(acquisition: Acquisition, backend: Backend) -> tuple[Acquisition, float]:
    """A checked acquisition, surveyed and with coil maps; and its largest value."""
    acquisition, peak = surveyed(acquisition, backend)
    if acquisition.sens is None and acquisition.kspace.shape[1] > 1:
        found = _calibrate(acquisition, 1 / peak, backend)
        acquisition = replace(acquisition, sens=espirit_maps(found, acquisition.grid, backend))
    return acquisition, peak
