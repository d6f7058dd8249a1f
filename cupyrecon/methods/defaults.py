"""The rules by which the methods for dynamic series choose their parameters.

benchmarks/fit_weights.py fits the two weight rules, on simulated scans of many sizes, coil counts,
accelerations and errors. benchmarks/sweep.py checks them on others.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend.terms import Shape
from cupyrecon.operators.base import LeastSquares, Statistics
from cupyrecon.solvers.base import Continuation
from cupyrecon.solvers.quadratic import still_start

QUALITIES = {  # iterations, tolerance
    "fast": (55, 1e-3),
    "default": (110, 3e-4),
    "best": (200, 1e-4),
}
HEAVY_BALL_ITERATIONS = {"fast": 42, "default": 64, "best": 130}
HEAVY_BALL_RINGS = 32  # a run of fewer iterations would end while its iterates still swing
START_STEPS = 12  # of CG, for one image that fits all frames
PATCH_BLOCKS = (12, 16, 24)  # pixels: 3 to 6 patches a side
COEFFICIENT_PASSES = 4  # beside the FFTs of a basis, shrinking its few images costs little
FIRST_THRESHOLD = 0.15
LEAST_CONTINUATION = 16.0  # a noisy scan's thresholds are high, but its streaks are higher still
FIRST_SIGMA = 0.5  # of a denoiser
GLOBAL_SHARES = (0.7, 1.5)  # of the two weights, when low rank is global
TYPICAL_RANK, TYPICAL_GRADIENT = 0.02, 0.05  # the sizes at which shrinkage decides most


def _most_voxels(frames: int) -> float:
    """Of a block. In a long series they fall to 64, which keeps the eigenproblems small."""
    return min(256, max(64, 12800 / frames))


def paired_block_sides(frames: int, grid: Shape) -> tuple[int, int]:
    """One large block, of an eighth of the grid's side, and one small one for the Haar bands.

    Each kind of block pulls the iterates its own way, so two kinds settle sooner than six.
    """
    voxels = min(_most_voxels(frames), max(64, math.prod(grid) / 64))
    return round(voxels ** (1 / len(grid))), 3 if len(grid) == 2 else 2


def block_sides(frames: int, grid: Shape) -> Shape:
    """Small, middling and large blocks, of 16 to 256 voxels."""
    most = _most_voxels(frames)
    return tuple(round(voxels ** (1 / len(grid))) for voxels in (16, 4 * most**0.5, most))


def coefficient_block_sides(curves: int, grid: Shape) -> Shape:
    """For the few images of a basis. Only a block with few tissues has a rank below theirs."""
    sizes = (min(256, max(4, curves) * share) for share in (2, 4, 9))
    return tuple(round(voxels ** (1 / len(grid))) for voxels in sizes)


@dataclass(frozen=True)
class PowerLaw:
    """weight = hypot(floor, factor · noise^a · coverage^b · …) · detail^c · frames^d.

    Each quantity is taken over a typical value. The floor is what exact data still needs.
    """

    floor: float
    factor: float
    noise: float
    coverage: float
    coils: float  # unfolding coils magnifies noise
    sample_weight: float  # oversampled readouts average it out
    fill: float  # air lowers the image's RMS, and so makes everything else look larger
    detail: float  # an image with more of it has more to lose
    frames: float  # with more of them, low rank does more of the work
    still: float  # a further factor for a single frame

    def __call__(self, statistics: Statistics, frames: int) -> float:
        noise = statistics.noise / 0.01
        detail = max(statistics.detail, 0.03, 0.005 * noise) / 0.2
        for_noise = (
            self.factor
            * noise**self.noise
            * (statistics.coverage / 0.16) ** self.coverage
            * statistics.coils ** (self.coils * statistics.sample_weight)
            * statistics.sample_weight**self.sample_weight
        )
        for_noise *= (statistics.fill / 0.4) ** self.fill
        weight = math.hypot(self.floor, for_noise) * detail**self.detail
        return float(
            weight * ((frames + 3) / 22) ** self.frames * (self.still if frames == 1 else 1)
        )


RANK_RULE = PowerLaw(
    floor=0.000528,
    factor=0.000989,
    noise=1.26,
    coverage=0.371,
    coils=0.351,
    sample_weight=-0.0317,
    fill=-0.469,
    detail=-0.324,
    frames=0.167,
    still=0.739,
)
TV_RULE = PowerLaw(
    floor=2.98e-05,
    factor=3.53e-05,
    noise=1.49,
    coverage=0.299,
    coils=0.116,
    sample_weight=-0.0659,
    fill=0.0202,
    detail=-1.84,
    frames=-1.1,
    still=1.42,
)
# Times the noise. TV dims thin features by about its weight, which must stay under the noise.
# The rule would not, for an image with less fine detail than any that it was fitted on.
_MOST_TV = 0.25
# The images of a basis are few, but each has many frames' samples, so exact data needs no floor.
# Their weight stays under that of a Laplace prior on gradients of this size: noise² / size.
_COEFFICIENT_GRADIENT = 0.2
_COEFFICIENT_RANK = 1.25  # times the rule. Neither of the two is part of its fit
_WELL_SAMPLED = 0.5  # the share of the coefficients' k-space that their frames cover together
# With no low rank beside it. This rule is not part of that fit.
_TV_ALONE_RULE = PowerLaw(
    floor=7.5e-5,
    factor=1.05e-4,
    noise=1.4,
    coverage=0.4,
    coils=0,
    sample_weight=0,
    fill=0,
    detail=-1.3,
    frames=-1,
    still=1,
)
_TV_ALONE_FLOORS = {"still": 1.5e-3, "series": 6e-4}
TIME_WEIGHT, _MOST_TIME_WEIGHT = 0.5, 3.0


def weights(problem: LeastSquares, noise: float, *, with_rank: bool) -> tuple[float, float]:
    """The weights of low rank (p = ½) and of total variation (p = 1), for this `noise`."""
    statistics, frames = replace(problem.statistics, noise=noise), problem.shape[0]
    if with_rank:
        most_tv = max(_MOST_TV * noise, TV_RULE(replace(statistics, noise=0), frames))
        rank = RANK_RULE(statistics, frames)
        if problem.frames.are_coefficients:
            rank *= _COEFFICIENT_RANK
            most_tv = min(_MOST_TV * noise, noise**2 / _COEFFICIENT_GRADIENT)
        return rank, min(TV_RULE(statistics, frames), most_tv)
    floor = _TV_ALONE_FLOORS["series" if problem.plan_pooled else "still"]
    return 0.0, math.hypot(floor, _TV_ALONE_RULE(statistics, frames))


def time_weight_alone(problem: LeastSquares) -> float:
    """For total variation with no low rank: the more texture the anatomy has, the more time counts.

    Texture is the mean step between neighbours in the time-averaged image, over its mean size.
    """
    if problem.plan_pooled is None:
        return TIME_WEIGHT
    still = problem.backend.to_host(still_start(problem, problem.plan_pooled(), START_STEPS)[0])
    steps = [
        np.abs(np.diff(still, axis=axis)).mean() for axis, n in enumerate(still.shape) if n > 1
    ]
    texture = sum(steps) / max(len(steps) * np.abs(still).mean(), 1e-30)
    return float(np.clip(7 * texture, TIME_WEIGHT, _MOST_TIME_WEIGHT))


def coefficient_schedule(problem: LeastSquares, iterations: int) -> tuple[int, float]:
    """Iterations and continuation for a basis. Well sampled images have few streaks to lose."""
    share = 0.5 if problem.statistics.coverage >= _WELL_SAMPLED else 1.0
    return math.ceil(share * iterations), share * LEAST_CONTINUATION


def low_rank_plus_sparse_weights(noise: float) -> tuple[float, float]:
    """The weights of the two parts, both for p = 1.

    Their ratio matters most. At twice this one S is empty; at half, it takes the background.
    """
    rank = math.hypot(8e-4, 0.024 * noise)
    return rank, 2.4 * rank


def denoiser_sigma(noise: float) -> float:
    """Half the noise did best for block denoisers, on simulated and real scans. The floor is what
    exact data still needs."""
    return math.hypot(0.002, noise / 2)


def for_exponent(weight: float, p: float, new_p: float, typical: float) -> float:
    """The weight that, with `new_p`, shrinks a value of the `typical` size by as much."""
    return float(typical * (weight / typical) ** ((2 - p) / (2 - new_p)))


def continuation(
    factor: float, iterations: int, *, shifting: bool, heavy: bool = False
) -> Continuation:
    """Most of the run; what remains is for settling, or for averaging over block shifts."""
    if factor == 1 and not shifting:
        return Continuation()
    haste = min(2, max(1, iterations / (38 if heavy else 55)))
    return Continuation(factor, math.ceil(0.8 * iterations), haste)
