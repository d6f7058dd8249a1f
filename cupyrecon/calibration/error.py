"""The total error of a scan's samples: thermal noise, and all that the model does not hold.

Motion within a frame, an imperfect trajectory or field, and errors in the maps act as noise does.
No image explains them, so they show in what a short reconstruction leaves unfitted.
"""

import math
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import Array
from cupyrecon.compat.pilots import Pilot
from cupyrecon.mri.blocks import some_frames
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import Posed, pose, weighted_energies
from cupyrecon.operators.base import FrameAxes


def error_of(posed: Posed, x: Array) -> float:
    """The RMS misfit of one sample, over the image's RMS, for the problem's unknown `x`."""
    return math.sqrt(max(0, 2 * posed.problem.precise_misfit(x)) / posed.observations)


def total_error(posed: Posed, pilot: Pilot) -> float:
    """The deviation in one sample, over the image's RMS. It is at least the thermal noise."""
    problem, noise = posed.problem, posed.thermal_noise
    if problem.spectrum is not None:  # one coil on a grid: an image fits any data
        return noise
    return max(noise, error_of(posed, pilot.solve(problem)))


def every_nth_frame(scan: ScanPart, posed: Posed, stride: int) -> Posed:
    """Those frames of a non-Cartesian series as a problem of their own, in the same scale."""
    whole, encoding, backend = posed.problem, posed.encoding, posed.problem.backend
    weights = encoding.weights
    energy = weighted_energies(scan.kspace[::stride], scan.gain, weights[::stride]).sum()
    problem = replace(
        whole,
        normal=encoding.plan_every(stride),
        target=backend.to_device(whole.target[::stride]),
        energy=float(energy) * (posed.gain / scan.gain) ** 2 / 2,
        frames=FrameAxes(),
        plan_pooled=None,
    )
    by_frame = np.broadcast_to(weights.sum(axis=1), len(posed.empty))
    observations = posed.observations * float(by_frame[::stride].sum() / by_frame.sum())
    return replace(posed, problem=problem, empty=posed.empty[::stride], observations=observations)


def _pilot_stride(scan: ScanPart, posed: Posed) -> int:
    """A pilot of a long non-Cartesian series is slow, and some of its frames tell the error."""
    if scan.traj is None or scan.basis is not None or posed.empty.any():
        return 1
    return max(1, len(posed.empty) // scan.options.recipe.error_pilot_frames)


def with_total_error(scan: ScanPart, posed: Posed) -> Posed:
    """With the default rules reading the total error as the noise.

    A still image has no other frames to average its errors over. Smoothing them all away would
    leave it waxy, so it takes the geometric mean of the total error and the thermal noise. Not so
    simultaneous slices, where one slice's errors are drawn over another's anatomy.
    """
    stride = _pilot_stride(scan, posed)
    measured = every_nth_frame(scan, posed, stride) if stride > 1 else posed
    if posed.problem.statistics.determined:
        few = some_frames(scan, scan.options.recipe.error_pilot_frames)
        measured = pose(few, posed.problem.backend, posed.problem.target.dtype)
    error = total_error(measured, scan.options.recipe.error_pilot)
    is_one_image = len(posed.empty) == scan.slices == 1
    noise = math.sqrt(error * posed.thermal_noise) if is_one_image else error
    problem = replace(posed.problem, statistics=replace(posed.problem.statistics, noise=noise))
    # The checks must see a fault in any frame, so they measure again if they have cause to.
    return replace(posed, problem=problem, total_error=None if stride > 1 else error)
