"""The rules by which the methods for dynamic series choose their parameters.

The constants were fitted on simulated scans of many sizes, coil counts, accelerations and noise
levels; benchmarks/sweep.py checks them on others.
"""

import math

from cupyrecon.backend.terms import Shape
from cupyrecon.operators.base import LeastSquares
from cupyrecon.solvers.base import Continuation

QUALITIES = {
    "fast": (40, 1e-3),
    "default": (100, 3e-4),
    "best": (300, 5e-5),
}  # iterations, tolerance
FIRST_THRESHOLD = 0.2
GLOBAL_RANK_SHARE = 1.0
TYPICAL_RANK, TYPICAL_GRADIENT = 0.02, 0.05  # the sizes at which shrinkage decides most


def block_sides(grid: Shape) -> Shape:
    """Small, middling and large blocks, of about 16, 64 and 256 voxels."""
    return tuple(round(voxels ** (1 / len(grid))) for voxels in (16, 64, 256))


def weights(problem: LeastSquares, noise: float, *, with_rank: bool) -> tuple[float, float]:
    return 0.001, 6e-5


def for_exponent(weight: float, p: float, new_p: float, typical: float) -> float:
    """The weight that, with `new_p`, shrinks a value of the `typical` size by as much."""
    return float(typical * (weight / typical) ** ((2 - p) / (2 - new_p)))


def continuation(factor: float, iterations: int, *, shifting: bool) -> Continuation:
    """Most of the run; what remains is for settling, or for averaging over block shifts."""
    if factor == 1 and not shifting:
        return Continuation()
    return Continuation(factor, math.ceil(0.85 * iterations), haste=2)
