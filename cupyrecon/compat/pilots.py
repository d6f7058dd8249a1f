"""Pilot reconstructions: the short runs that measure a scan before its main one.

A record holds the main run's parameters, but not those of its pilots. So these state every
parameter, and have their own copy of the rules: no change to a default can reach them. Never edit
a value here. Give a new edition other pilots instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cupyrecon.backend.terms import Array
from cupyrecon.methods.base import quick_solve
from cupyrecon.methods.ktslr import KtSLR
from cupyrecon.methods.rules import BlockRules, PowerLaw, Rules, WeightRules
from cupyrecon.operators.base import LeastSquares


@dataclass(frozen=True)
class Pilot:
    """Parameters of `KtSLR`, and the rules that choose those which are left automatic."""

    parameters: Mapping[str, Any]
    rules: Rules

    def method_for(self, problem: LeastSquares) -> KtSLR:
        return KtSLR(**self.parameters).resolved_by(self.rules, problem)

    def solve(self, problem: LeastSquares) -> Array:
        return quick_solve(self.method_for(problem), problem)


_RULES_OF_0_2_0 = Rules(
    weights=WeightRules(
        rank=PowerLaw(5.28e-4, 9.89e-4, 1.26, 0.371, 0.351, -0.0317, -0.469, -0.324, 0.167, 0.739),
        tv=PowerLaw(2.98e-5, 3.53e-5, 1.49, 0.299, 0.116, -0.0659, 0.0202, -1.84, -1.1, 1.42),
        most_tv=0.25,
        coefficient_rank=1.25,
        coefficient_gradient=0.2,
    ),
    blocks=BlockRules(
        small_voxels=16,
        large_voxels=(64, 256),
        most_entries=12800,
        band_sides=(3, 2),
        patch_sides=(12, 16, 24),
        voxels_per_curve=(2, 4, 9),
        coefficient_passes=4,
    ),
    first_threshold=0.15,
    least_continuation=16.0,
    fewest_heavy_ball_iterations=32,
)


_UNLESS_STATED = {  # None is for the rules to choose
    "noise": None,
    "tolerance": 3e-4,
    "continuation": None,
    "quality": "default",
    "smoothing": 1.0,
    "sparse_cutoff": 0.0,
    "follow_phase": False,
    "compensate_motion": False,
    "planned_iterations": None,
    "rank_weight": None,
    "tv_weight": None,
    "p_rank": 0.5,
    "p_tv": 1.0,
    "block": "auto",
    "subbands": None,
    "band_block": None,
    "motion": False,
    "patches": None,
    "passes": None,
    "time_weight": 0.5,
    "periodic_time": False,
    "solver": None,
}


def _pilot(**parameters: Any) -> Pilot:
    return Pilot(_UNLESS_STATED | parameters, _RULES_OF_0_2_0)


_PLAIN_BLOCKS = {"solver": "momentum", "subbands": False, "patches": False}

ERROR_PILOT = _pilot(**_PLAIN_BLOCKS, block=4, iterations=16, continuation=4, tolerance=0)
BASIS_PILOT = _pilot(tv_weight=0, iterations=80)
# Both of these are regularised so heavily that the image cannot absorb the coil maps' errors.
JOINT_PILOT = _pilot(
    **_PLAIN_BLOCKS, p_rank=0, rank_weight=0.05, tv_weight=0.0025, block=(6, 10), passes=1
)
ESPIRIT_PILOT = _pilot(
    **_PLAIN_BLOCKS, rank_weight=0.06, tv_weight=0.003, iterations=15, continuation=2.5, passes=1
)
