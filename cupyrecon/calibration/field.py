"""A wider grid, for a body that reaches past the field of view of a non-Cartesian scan.

A grid that has no room for such signal can only explain it with streaks.
"""

import functools
import logging
import math

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Shape
from cupyrecon.calibration.centre import centre_of, highest_frequencies, joined
from cupyrecon.calibration.joint import FIRST_ROUNDS, TRIAL_ROUNDS, JointEstimate
from cupyrecon.calibration.projections import Projections, is_oversampled
from cupyrecon.errors import InputError
from cupyrecon.mri.options import WIDEST_FIELD
from cupyrecon.mri.part import ScanPart, once_for_slice
from cupyrecon.mri.readouts import frequencies
from cupyrecon.prepare import prepared_parts

log = logging.getLogger("cupyrecon")

# Fields are multiples of the scan's field of view.
_FIELDS = (1.0, 1.15, 1.3, 1.5, 1.75)  # tried in turn
_MARGIN = 0.05  # only spokes along an axis see the body's full extent
_PILOT_FIELD = 1.5
_OUTSIDE_SHARE = 1e-3  # of the pilot's energy
_CLEARLY_WORSE = 1.3  # times the squared misfit


def _grid_for(scan: ScanPart, field: float) -> Shape:
    """The partitions of a stack are left as they are: along them, outside looks like inside."""
    if field == 1:
        return scan.grid
    off_grid = [np.abs(k - np.rint(k)).max() > 1e-3 for k in frequencies(scan)]
    margins = (math.ceil(n * (field - 1) / 2 - 1e-9) for n in scan.grid)
    return tuple(
        int(n + 2 * m * off) for n, m, off in zip(scan.grid, margins, off_grid, strict=True)
    )


def _field_by_pilot(scan: ScanPart, backend: Backend) -> float:
    """For spirals and the like: where a low-resolution estimate on a wide grid puts the signal.

    Undersampling leaves ghosts out there too. True signal shows in that the data are explained
    clearly worse without it.
    """
    wide = scan.on_wider_grid(_grid_for(scan, _PILOT_FIELD))
    if wide.grid == scan.grid or (own := centre_of(wide, backend)) is None:
        return 1.0
    centre, highest = joined([own]), highest_frequencies(wide.grid)

    def edges(field: float) -> dict[int, float]:
        return {axis: field * n / wide.grid[axis] / 2 for axis, n in enumerate(scan.grid)}

    pilot = scan.options.recipe.joint_pilot
    free = JointEstimate(centre, highest, pilot, backend, edges(1))
    for rounds in (TRIAL_ROUNDS, FIRST_ROUNDS):
        free.advance(rounds)
        if (outside := free.share_outside(edges(1))) < _OUTSIDE_SHARE:
            return 1.0
    with_blur = {axis: edge + centre.blur(axis) for axis, edge in edges(1).items()}
    confined = JointEstimate(centre, highest, pilot, backend, with_blur, outside=0)
    confined.advance(FIRST_ROUNDS)
    log.debug(
        "outside: %.2g of the energy; misfit %.3g, or %.3g",
        outside,
        free.misfit(),
        confined.misfit(),
    )
    if confined.misfit() < _CLEARLY_WORSE * free.misfit():
        return 1.0
    left_out = max(_OUTSIDE_SHARE, outside / 10)
    held = (field for field in _FIELDS[1:] if free.share_outside(edges(field)) < left_out)
    return next(held, _PILOT_FIELD) + 2 * _MARGIN


def _needed_grid(scan: ScanPart, backend: Backend) -> Shape:
    first = next(prepared_parts(scan, backend))
    if scan.options.widen:
        field = scan.options.widen
    elif not is_oversampled(first):  # then outside looks like inside
        field = 1.0
    elif projections := Projections(first):
        field = next(filter(projections.fit_in, _FIELDS), WIDEST_FIELD)
        field += _MARGIN * (field > 1)
    else:
        field = _field_by_pilot(first, backend)
    return _grid_for(first, min(field, WIDEST_FIELD))


def widen(scan: ScanPart, backend: Backend) -> ScanPart:
    """On a grid that holds the whole body. Given maps are left as they are."""
    asked = scan.options.widen
    if scan.traj is None and (asked or 1) > 1:
        raise InputError("--widen is for scans with a trajectory. On a grid, use --map-sets 2")
    if scan.traj is None or not (asked or scan.options.recipe.field_of_view == "measured"):
        return scan
    wide = once_for_slice(scan, "field of view", functools.partial(_needed_grid, scan, backend))
    if wide != scan.grid:
        log.info("solving on a grid of %s, to hold the whole body", "×".join(map(str, wide)))
    return scan.on_wider_grid(wide)
