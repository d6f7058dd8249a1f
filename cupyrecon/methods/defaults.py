"""The rules by which the methods for dynamic series choose their parameters.

The constants were fitted on simulated scans of many sizes, coil counts, accelerations and noise
levels; benchmarks/sweep.py checks them on others.
"""

import math

from cupyrecon.backend.terms import Shape
from cupyrecon.operators.base import LeastSquares
from cupyrecon.solvers.base import Continuation

QUALITIES = {  # iterations, tolerance
    "fast": (55, 1e-3),
    "default": (110, 3e-4),
    "best": (200, 1e-4),
}
FIRST_THRESHOLD = 0.15
GLOBAL_SHARES = (0.7, 1.5)  # of the two weights, when low rank is global
TYPICAL_RANK, TYPICAL_GRADIENT = 0.02, 0.05  # the sizes at which shrinkage decides most


def block_sides(frames: int, grid: Shape) -> Shape:
    """Small, middling and large blocks, of 16 to 256 voxels.

    In a long series the large ones shrink to 64, which keeps the eigenproblems small.
    """
    most = min(256, max(64, 12800 / frames))
    return tuple(round(voxels ** (1 / len(grid))) for voxels in (16, 4 * most**0.5, most))


def weights(problem: LeastSquares, noise: float, *, with_rank: bool) -> tuple[float, float]:
    """The weights of low rank (p = ½) and of total variation (p = 1).

    Both rise with the noise, from a floor that exact data still needs. Both fall as the image has
    more fine detail to lose. With more frames, low rank does more of total variation's work.
    """
    noise, coverage = noise / 0.01, problem.statistics.coverage / 0.16  # each over a typical value
    plainness = 0.2 / max(problem.statistics.detail, 0.03, 0.005 * noise)
    amplified = problem.statistics.coils ** (
        0.24 * problem.statistics.sample_weight
    )  # unfolding coils magnifies noise
    rank = math.hypot(6e-4, 1.4e-3 * noise**1.1 * coverage**0.25 * amplified)
    variation = math.hypot(5e-5, 7e-5 * noise**1.4 * coverage**0.4) * plainness**1.3
    variation *= 22 / (problem.shape[0] + 3)
    return rank * plainness**0.3, variation if with_rank else math.hypot(1.5e-3, 1.5 * variation)


def low_rank_plus_sparse_weights(noise: float) -> tuple[float, float]:
    """The weights of the two parts, both for p = 1."""
    return math.hypot(4e-4, 0.012 * noise), math.hypot(2e-3, 0.07 * noise)


def for_exponent(weight: float, p: float, new_p: float, typical: float) -> float:
    """The weight that, with `new_p`, shrinks a value of the `typical` size by as much."""
    return float(typical * (weight / typical) ** ((2 - p) / (2 - new_p)))


def continuation(factor: float, iterations: int, *, shifting: bool) -> Continuation:
    """Most of the run; what remains is for settling, or for averaging over block shifts."""
    if factor == 1 and not shifting:
        return Continuation()
    return Continuation(factor, math.ceil(0.8 * iterations), haste=min(2, max(1, iterations / 55)))
