"""Data that is no k-space of an image: noise, images, or spokes that pass for lines."""

import numpy as np

from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.peak import all_cross_centre, powers_of, strongest
from cupyrecon.operators.cartesian import centred_fft

_FEWEST_SAMPLES = 200
_STRONGEST_SHARE = 0.01
_SPREAD_OUT, _FOCUSED = 0.25, 0.5  # shares of the energy that the strongest values hold


def _concentration(powers: HostArray) -> float:
    values = np.sort(powers[powers > 0])
    return float(values[-max(1, int(_STRONGEST_SHARE * len(values))) :].sum() / values.sum())


def _are_spokes(rows: HostArray) -> bool:
    peaks = rows.argmax(axis=1)
    return bool(rows.all() and np.ptp(peaks) <= 6 and all_cross_centre(rows))


def check_no_image(scan: ScanPart) -> str | None:
    """Judged on the frame with the most samples."""
    frame = int(np.count_nonzero(scan.taken, axis=tuple(range(1, scan.taken.ndim))).argmax())
    powers = on_host(squared(scan.kspace[frame] * scan.gain).sum(axis=0)) * scan.taken[frame]
    if scan.traj is None and powers.ndim == 2 and any(map(_are_spokes, (powers, powers.T))):
        return (
            "every readout crosses the centre of k-space, so the scan looks radial or spiral, but"
            " it has no trajectory and is read as Cartesian. Give the trajectory with --traj"
        )
    if np.count_nonzero(powers) < _FEWEST_SAMPLES or _concentration(powers) > _SPREAD_OUT:
        return None
    if scan.traj is None:
        samples = on_host(scan.kspace[frame]) * scan.gain * scan.taken[frame]
        other = powers_of(centred_fft(samples, tuple(range(1, samples.ndim)), inverse=True), 0)
        peak = np.array(np.unravel_index(other.argmax(), other.shape))
        sizes = np.array(other.shape)
        at_origin = (
            np.minimum(np.abs(peak - sizes // 2), np.minimum(peak, sizes - peak)) <= 3
        ).all()
        if _concentration(other) > _FOCUSED and at_origin:
            return (
                "the data looks like images, not like k-space. Check that --variable names the"
                " k-space. To undersample images, use cupyrecon simulate"
            )
        if strongest(other) is not None:
            return None  # such as a few bright points
    if strongest(powers) is not None:
        return None
    return (
        "the data has no peak at the centre of k-space, which any image would give it. It may be"
        " a noise scan, or its axes may be misread. Check --variable, --group and --axes"
    )
