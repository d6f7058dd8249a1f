"""Simultaneous slices that were taken for one."""

from cupyrecon.backend.terms import squared
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import as_readouts, nearest_the_centre

_PERIODS = (2, 3, 4, 5, 6)  # readouts
_FEWEST_CYCLES, _PROBED = 3, 96  # the latter in readouts
# Of N like slices, all but one cycle: half of the energy or more. Noise, motion and a bolus do not
# repeat, and gradient delays move far less.
_LEAST_ENERGY, _LEAST_VARIANCE = 0.2, 0.9


def check_overlaid_slices(scan: ScanPart) -> str | None:
    """Off the grid every readout crosses the centre of k-space, and so should agree there."""
    is_stated = scan.is_multiband or scan.options.multiband
    if scan.traj is None or is_stated or len(scan.grid) > 2 or scan.placement.gating:
        return None
    scan = as_readouts(scan)
    frame = len(scan.kspace) // 2
    centres, radii = (
        own[0][scan.taken[frame].any(axis=-1)]
        for own in nearest_the_centre(scan, slice(frame, frame + 1))
    )
    centres = centres[:_PROBED].astype(complex) * scan.gain
    if not len(centres) or radii.max() > 0.5:
        return None
    varying = centres - centres.mean(axis=0)
    for period in (n for n in _PERIODS if len(centres) >= _FEWEST_CYCLES * n):
        repeating = sum(
            len(own) * squared(own.mean(axis=0)).sum()
            for own in (varying[n::period] for n in range(period))
        )
        if repeating > max(
            _LEAST_ENERGY * squared(centres).sum(), _LEAST_VARIANCE * squared(varying).sum()
        ):
            return (
                f"the centre of k-space repeats every {period} readouts, as it does if {period}"
                " slices are excited at once. They would be overlaid or lost in this image. If the"
                f" scan is multiband, pass --multiband {period}; if not, --multiband 1"
            )
    return None
