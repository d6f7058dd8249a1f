"""Maps for a body that ends at the edge of the field of view, or just beyond it.

At low resolution, a body that ends at the edge of the field of view looks just like one that folds
over by a pixel or two. Yet one set of maps fails on the second, by 5 dB or more, and two sets
double the time of the first. The mean of all frames at full resolution tells them apart.
"""

import logging
from dataclasses import replace

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.calibration.joint import JointEstimate
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.pooling import pooled_frames
from cupyrecon.mri.problem import pose
from cupyrecon.solvers.quadratic import START_STEPS, conjugate_gradients

log = logging.getLogger("cupyrecon")

# These were measured on series like those of benchmarks/folds.py.
_RINGING = 0.03  # a bright edge puts up to 0.01 of its energy beyond its blur
_LEAST_FOLD = 0.06  # with no fold the share stays under 0.04, and one of a pixel gives 0.16 or more
_FRAMES_FOR_STIFFENING, _MOST_STIFFENING = 2, 20.0


def ends_at_edge(estimate: JointEstimate) -> bool:
    """Whether it is unfolded, and has no more beyond the edges than their ringing explains."""
    if not (axes := estimate.centre.unfolded):
        return False
    outside = estimate.share_outside(dict.fromkeys(axes, 0.5))
    with_edges = estimate.share_outside({a: 0.5 - 2 * estimate.centre.blur(a) for a in axes})
    return outside <= _RINGING * (with_edges - outside)


def stiffening_at_edge(estimate: JointEstimate) -> float:
    """A low-resolution image cannot hold a sharp edge, and the maps ripple to make up for that.

    That error is the same in every frame, so more frames must not loosen the maps as they usually
    do. Elsewhere this stiffening would cost close coils up to 3 dB.
    """
    frames = estimate.centre.coil_images.shape[1]
    return min(_MOST_STIFFENING, max(1.0, frames / _FRAMES_FOR_STIFFENING))


def _share_of_a_line(scan: ScanPart, sets: HostArray, axes: Shape, backend: Backend) -> float:
    """The most power that the second of two `sets` takes in any line across one of the `axes`.

    That is over the power in an average line, or in an outermost one if that has more: errors of
    the maps spill a little of a bright edge into the second set.
    """
    mean = pooled_frames(replace(scan, basis=None), np.zeros(len(scan.kspace), int), 1)
    posed = pose(replace(mean, sens=sets).with_placement(second_time=None), backend, np.complex64)
    image = conjugate_gradients(
        posed.problem.normal, posed.problem.target, None, START_STEPS, backend
    )
    power = backend.to_host(backend.power(posed.encoding.by_set(image), 0))
    power = power.reshape(scan.slices, 2, *scan.grid).sum(axis=0)
    shares = []
    for axis in axes:
        first, second = np.moveaxis(power, 1 + axis, 1).reshape(2, scan.grid[axis], -1).sum(axis=2)
        shares.append(second.max() / max(first.mean(), first[0], first[-1]))
    return float(max(shares))


def folds_over(scan: ScanPart, estimate: JointEstimate, sets: HostArray) -> bool:
    """For an `estimate` that ends at the edge, and the two orthonormal `sets` that it gives."""
    share = _share_of_a_line(scan, sets, estimate.centre.unfolded, estimate.backend)
    log.debug("the second set has %.2g of a line", share)
    return share > _LEAST_FOLD
