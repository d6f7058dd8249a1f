"""A trajectory that does not belong to the data."""

import numpy as np

from cupyrecon.backend.terms import squared
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.peak import ABOVE_TYPICAL, STRONGEST_SHARE
from cupyrecon.mri.readouts import radii

_CENTRE = 0.35  # of the trajectory's reach
_OPTIONS = "--traj, --traj-axes and --traj-units"


def check_trajectory(scan: ScanPart) -> str | None:
    """An image's strongest samples lie at the centre of k-space, whatever it shows."""
    if scan.traj is None:
        return None
    powers = np.stack([squared(frame * scan.gain).sum(axis=0) for frame in scan.kspace])[scan.taken]
    radius = radii(scan)[scan.taken]
    strongest = powers >= np.quantile(powers, 1 - STRONGEST_SHARE)
    stands_out = np.median(powers[strongest]) > ABOVE_TYPICAL * np.median(powers)  # unlike noise
    place = np.median(radius[strongest]) / radius.max()
    if not stands_out or place < max(
        _CENTRE, np.quantile(radius, 10 * STRONGEST_SHARE) / radius.max()
    ):
        return None
    return (
        "the trajectory does not match the data: the strongest samples should lie at the centre"
        f" of k-space, but lie {place:.0%} of the way to its edge. The trajectory may belong to"
        f" another scan, or list the samples in another order. Check {_OPTIONS}"
    )
