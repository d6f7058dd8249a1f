"""Which samples and coils hold data."""

import logging
from dataclasses import replace

import numpy as np

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import on_host
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition

log = logging.getLogger("cupyrecon")


def surveyed(acquisition: Acquisition, backend: Backend) -> tuple[Acquisition, float]:
    """A checked acquisition with its mask found and dead coils dropped, and its largest value."""
    kspace, mask = acquisition.kspace, acquisition.mask
    if acquisition.traj is not None or backend.name != "cuda":  # the NUFFT runs on the host
        kspace = on_host(kspace)
    home = home_of(kspace, backend)
    xp, peaks, found = home.xp, [], []
    for frames in home.chunks(len(kspace), 4 * kspace[0].size * kspace.itemsize):
        sizes = xp.abs(kspace[frames])
        peaks.append(sizes.max(axis=(0, *range(2, kspace.ndim))))
        if mask is None and acquisition.traj is None:
            found.append(sizes.max(axis=1) > 0)
    coil_peaks = home.to_host(xp.stack(peaks)).astype(float).max(axis=0)
    if not np.isfinite(coil_peaks).all():
        coil = np.flatnonzero(~np.isfinite(coil_peaks))[0]
        raise InputError(f"k-space holds NaN or infinity, first in coil {coil}")
    if not coil_peaks.any():
        raise InputError("k-space is all zeros")
    mask = home.to_host(xp.concatenate(found)) if found else mask
    acquisition = replace(acquisition, kspace=kspace, mask=mask)
    if not coil_peaks.all():
        log.warning("coils %s hold only zeros, and are left out", np.flatnonzero(coil_peaks == 0))
        live = np.flatnonzero(coil_peaks)
        sens, calibration = (
            None if maps is None else on_host(maps)[live]
            for maps in (acquisition.sens, acquisition.calibration)
        )
        acquisition = replace(
            acquisition, kspace=kspace[:, live], sens=sens, calibration=calibration
        )
    return acquisition, float(coil_peaks.max())
