"""Today's defaults for the methods that reconstruct dynamic series.

benchmarks/fit_weights.py fits the weight rules, on scans of many sizes, coil counts, accelerations
and errors. It checks them on series that the fit did not see, as does benchmarks/sweep.py.

A record stores what these chose, and pilots have rules of their own, so a change here leaves the
images of old records as they were.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.methods.rules import BlockRules, PowerLaw, Rules, WeightRules
from cupyrecon.operators.base import LeastSquares
from cupyrecon.solvers.phase import Turning, frames_cancel
from cupyrecon.solvers.quadratic import START_STEPS, still_start

QUALITIES = {  # iterations, tolerance
    "fast": (55, 1e-3),
    "default": (110, 3e-4),
    "best": (200, 1e-4),
}


@dataclass(frozen=True)
class RunLength:
    """How long one of k-t SLR's solvers runs."""

    iterations: Mapping[str, int]  # by quality
    precision: float = 1  # the tolerance of `QUALITIES` is divided by this
    # With total variation alone, factors on the iterations and on the first threshold.
    tv_alone: tuple[int, int] = (1, 1)


_USUAL_ITERATIONS = {quality: count for quality, (count, _) in QUALITIES.items()}
_SPLITTING = RunLength({quality: 5 * count for quality, count in _USUAL_ITERATIONS.items()}, 100)
RUN_LENGTHS = {
    "paced": RunLength({"fast": 45, "default": 70, "best": 140}),  # if it never has to wait
    "heavy-ball": RunLength({"fast": 42, "default": 64, "best": 130}),
    "momentum": RunLength(_USUAL_ITERATIONS, tv_alone=(2, 3)),  # that penalty shortens its steps
    "admm": _SPLITTING,
    "mm": _SPLITTING,
}
MOST_WAITING = 5  # the paced solver's limit on iterations, over those that it plans
EXPONENTS = {"p_rank": 0.5, "p_tv": 1.0}
# benchmarks/pace.py varies the exponents and the cutoff, and prints how far the phase turns.
_PACED_EXPONENTS = {"p_rank": 0.0, "p_tv": 0.5}  # more concave penalties dim a lesion less
_SPARSE_CUTOFF = 2.5  # lower keeps more of a flash, and more noise
_SHARP_ALIAS = 0.42  # ten random lines stay under it; a lattice with a quarter fully sampled, above
# A higher start erases the detail by which the solver sees that it must wait.
PACED_FIRST_THRESHOLD, PACED_LEAST_CONTINUATION = 0.1, 5.0
# Radians for each frame, and each pixel. Below both, following the phase only costs time.
_TURNING_IN_TIME, _TURNING_IN_SPACE = 0.7, 0.125
# The share of k-space that is sampled. A scan that skips every other line lies below it, unless
# its calibration lines are over a fifth of all.
_NEEDS_FULL_SMOOTHING = 0.6
FIRST_SIGMA = 0.5  # of a denoiser
GLOBAL_SHARES = (0.7, 1.5)  # of the two weights, when low rank is global
TYPICAL_RANK, TYPICAL_GRADIENT = 0.02, 0.05  # the sizes at which shrinkage decides most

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
_WEIGHTS = WeightRules(
    rank=RANK_RULE,
    tv=TV_RULE,
    # Total variation dims thin features by about its weight, which must stay under the noise.
    # The rule would not, for an image with less fine detail than any that it was fitted on.
    most_tv=0.25,
    coefficient_rank=1.25,  # neither of these two is part of the fit
    coefficient_gradient=0.2,
)
# Of the paced solver, as benchmarks/fit_weights.py printed them. They are for p = ½ and p = 1,
# like those above, which `--solver heavy-ball` fits.
PACED_RANK_RULE = PowerLaw(
    floor=0.000534,
    factor=0.00144,
    noise=1.27,
    coverage=0.643,
    coils=0.214,
    sample_weight=0.196,
    fill=-0.472,
    detail=-0.0233,
    frames=0.0861,
    still=0.739,
)
PACED_TV_RULE = PowerLaw(
    floor=4.78e-05,
    factor=8.58e-05,
    noise=1.26,
    coverage=0.345,
    coils=0.325,
    sample_weight=-0.669,
    fill=-0.584,
    detail=-1.69,
    frames=-0.787,
    still=1.42,
)
RULES = Rules(
    weights=_WEIGHTS,
    heavy_solver="paced",
    paced_weights=replace(_WEIGHTS, rank=PACED_RANK_RULE, tv=PACED_TV_RULE),
    blocks=BlockRules(
        small_voxels=16,
        large_voxels=(64, 256),
        most_entries=12800,  # which keeps a long series' eigenproblems small
        band_sides=(3, 2),
        patch_sides=(12, 16, 24),  # 3 to 6 patches a side
        voxels_per_curve=(2, 4, 9),
        coefficient_passes=4,  # beside the FFTs of a basis, shrinking its few images costs little
    ),
    first_threshold=0.15,
    least_continuation=16.0,  # a noisy scan's thresholds are high, but its streaks are higher still
    fewest_heavy_ball_iterations=8,  # the shortest run that the paced solver is fitted for
)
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


def smoothing_for(problem: LeastSquares) -> float:
    """0 for a fully sampled scan, and in proportion to what is missing, up to 1.

    No denoiser can tell a faint response from noise, so none is used where nothing must be
    recovered.
    """
    if problem.statistics.determined:
        return 0.0
    return round(min(1.0, (1 - problem.statistics.sampled) / (1 - _NEEDS_FULL_SMOOTHING)), 3)


def paced_exponents(noise: float) -> dict[str, float]:
    """Concave total variation spares large gradients. Noise well above the image's own gradients
    would be spared too, and sharpened into patches: that cost 0.15 dB on real radial scans."""
    return _PACED_EXPONENTS | ({"p_tv": 1.0} if noise > 2 * TYPICAL_GRADIENT else {})


def sparse_cutoff_for(problem: LeastSquares) -> float:
    """0 for a lattice, such as TSENSE. There a small change's alias is as sparse as the change, and
    would be kept as a false lesion."""
    return 0.0 if problem.statistics.alias > _SHARP_ALIAS else _SPARSE_CUTOFF


def has_turning_phase(problem: LeastSquares) -> bool:
    """Whether following the phase is worth its time. A real image has none."""
    if problem.real or not problem.statistics.coherent:
        return False
    turning = Turning.of(problem.target, problem.backend)
    if turning.in_space > _TURNING_IN_SPACE:
        return True
    if turning.in_time <= _TURNING_IN_TIME or problem.plan_pooled is None:
        return False
    # Aliasing turns from frame to frame too, if the frames take a lattice's lines in turn.
    return frames_cancel(problem, still_start(problem, problem.plan_pooled(), START_STEPS))


def tv_weight_alone(problem: LeastSquares, noise: float) -> float:
    """The weight of total variation (p = 1) with no low rank beside it."""
    floor = _TV_ALONE_FLOORS["series" if problem.plan_pooled else "still"]
    statistics = replace(problem.statistics, noise=noise)
    return math.hypot(floor, _TV_ALONE_RULE(statistics, problem.shape[0]))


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


def coefficient_share(problem: LeastSquares) -> float:
    """Of the iterations and continuation, for a basis. Well sampled images have few streaks."""
    return 0.5 if problem.statistics.coverage >= _WELL_SAMPLED else 1.0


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
