"""A trajectory that does not belong to the data."""

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.peak import ABOVE_TYPICAL, STRONGEST_SHARE
from cupyrecon.mri.readouts import frequencies, radii
from cupyrecon.mri.scan import holds_data

_CENTRE = 0.35  # of the trajectory's reach
_DARK = 0.1  # of the brightest frame's power. Beside darker frames, any sample stands out
_MOST_PEAKS, _PEAK_RADIUS = 4, 4.0  # a grid of tags has four; in cycles per field of view
_IN_PEAKS = 0.8  # of the strongest samples' power
_OPTIONS = "--traj, --traj-axes and --traj-units"


def _form_peaks(points: HostArray, powers: HostArray) -> bool:
    """Whether these samples crowd at a few places, as with tags or a phase ramp.

    A wrong trajectory scatters them, as each readout takes the true centre somewhere else.
    """
    left = powers.astype(float)
    for _ in range(_MOST_PEAKS):
        left[np.linalg.norm(points - points[left.argmax()], axis=1) <= _PEAK_RADIUS] = 0
    return bool(left.sum() < (1 - _IN_PEAKS) * powers.sum())


def check_trajectory(scan: ScanPart) -> str | None:
    """An image's strongest samples lie at the centre of k-space, or in a few peaks."""
    if scan.traj is None or not holds_data(scan):
        return None
    powers = np.stack([squared(frame * scan.gain).sum(axis=0) for frame in scan.kspace])
    brightest = (powers * scan.taken).max(axis=tuple(range(1, powers.ndim)), keepdims=True)
    taken = scan.taken & (brightest > _DARK * brightest.max())
    powers, radius = powers[taken], radii(scan)[taken]
    strongest = powers >= np.quantile(powers, 1 - STRONGEST_SHARE)
    stands_out = np.median(powers[strongest]) > ABOVE_TYPICAL * np.median(powers)  # unlike noise
    place = np.median(radius[strongest]) / radius.max()
    if not stands_out or place < max(
        _CENTRE, np.quantile(radius, 10 * STRONGEST_SHARE) / radius.max()
    ):
        return None
    whole = (np.broadcast_to(k, scan.taken.shape) for k in frequencies(scan))
    points = np.stack([k[taken][strongest] for k in whole], axis=1)
    if _form_peaks(points, powers[strongest]):
        return None
    return (
        "the trajectory does not match the data: the strongest samples should lie at the centre"
        f" of k-space, but lie {place:.0%} of the way to its edge. The trajectory may belong to"
        f" another scan, or list the samples in another order. Check {_OPTIONS}"
    )
