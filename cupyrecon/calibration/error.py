"""The total error of a scan's samples: thermal noise, and all that the model does not hold.

Motion within a frame, an imperfect trajectory or field, and errors in the maps act as noise does.
No image explains them, so they show in what a short reconstruction leaves unfitted.
"""

import math
from dataclasses import replace

from cupyrecon.backend.terms import Array
from cupyrecon.methods import KtSLR
from cupyrecon.methods.base import quick_solve
from cupyrecon.mri.problem import Posed

_PILOT = KtSLR(
    solver="momentum",
    iterations=16,
    block=4,
    subbands=False,
    patches=False,
    continuation=4,
    tolerance=0,
)
_ENOUGH_FRAMES = 10  # for the weights of a long series off the grid, whose pilot is dear


def error_of(posed: Posed, x: Array) -> float:
    """The RMS misfit of one sample, over the image's RMS, for the problem's unknown `x`."""
    return math.sqrt(max(0, 2 * posed.problem.precise_misfit(x)) / posed.observations)


def total_error(posed: Posed) -> float:
    """The deviation in one sample, over the image's RMS. It is at least the thermal noise."""
    problem, noise = posed.problem, posed.thermal_noise
    if problem.spectrum is not None:  # one coil on a grid: an image fits any data
        return noise
    return max(noise, error_of(posed, quick_solve(_PILOT.resolved(problem), problem)))


def with_total_error(posed: Posed) -> Posed:
    """With the default rules reading the total error as the noise.

    A still image has no other frames to average its errors over. Smoothing them all away would
    leave it waxy, so it takes the geometric mean of the total error and the thermal noise.
    """
    stride = 1 if posed.frame_energies is None else len(posed.empty) // _ENOUGH_FRAMES
    is_thinned = stride > 1 and not posed.empty.any()
    error = total_error(posed.thinned(stride) if is_thinned else posed)
    noise = error if len(posed.empty) > 1 else math.sqrt(error * posed.thermal_noise)
    problem = replace(posed.problem, statistics=replace(posed.problem.statistics, noise=noise))
    # The checks must see a fault in any frame, so they measure again if they have cause to.
    return replace(posed, problem=problem, total_error=None if is_thinned else error)
