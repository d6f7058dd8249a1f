"""k-t SLR's parameters, and how those that are left out are chosen from the scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from cupyrecon.backend.terms import Shape
from cupyrecon.errors import InputError
from cupyrecon.methods import defaults
from cupyrecon.methods.base import Method, known
from cupyrecon.methods.gradient_solvers import GRADIENT_SOLVERS
from cupyrecon.methods.paced_settings import paced_settings
from cupyrecon.methods.rules import BlockRules, Rules, WeightRules
from cupyrecon.operators.base import LeastSquares
from cupyrecon.parameters import SWITCH, Rule, choice, either, number, parameter, sizes, whole
from cupyrecon.penalties.base import for_exponent

PACED = "paced"
_FOLLOW_GRADIENTS = (PACED, *GRADIENT_SOLVERS)
_WITHOUT_PACED_TERMS = {"sparse_cutoff": 0.0, "follow_phase": False, "compensate_motion": False}
ADMM_THRESHOLD = 0.03  # each split is as stiff as gives it this final threshold
_LEAST_SIDE = 16  # pixels, of an image that is cut into Haar bands, patches or moving blocks


def _read_block(value: Any) -> Shape | str | None:
    word = str(value).strip().lower()
    return None if word in ("none", "global") else word if word == "auto" else sizes(2).read(value)


BLOCK = Rule("auto, none, or whole numbers of at least 2", _read_block)


def _is_series(problem: LeastSquares) -> bool:
    """Whether the unknown has several frames in time."""
    return problem.shape[0] > 1 and not problem.frames.are_coefficients


def _is_still_image(problem: LeastSquares) -> bool:
    """Whether it is one frame, and large enough for patches."""
    frames, *grid = problem.shape
    return frames == 1 and len(grid) > 1 and min(grid[-2:]) >= _LEAST_SIDE


@dataclass(frozen=True, kw_only=True)
class KtSLRParameters(Method):
    """The fields of `KtSLR`, which adds the penalties and the solver."""

    quality: str = parameter(
        "default", choice(*defaults.QUALITIES), "the trade between run time and image quality"
    )
    smoothing: float | None = parameter(
        None,
        number(0),
        "how much to smooth: 0 keeps the samples as measured, 1 is usual, and more multiplies both"
        " weights. By default 0 for a fully sampled scan, rising to 1 at 60% sampled",
    )
    rank_weight: float | None = parameter(None, number(0), "the weight of low rank; 0 for none")
    tv_weight: float | None = parameter(
        None, number(0), "the weight of total variation; 0 for none"
    )
    p_rank: float | None = parameter(
        None, number(-1, 1), "the exponent on singular values; 1 is convex, and 0 is log-det"
    )
    p_tv: float | None = parameter(None, number(-1, 1), "the exponent on gradients; 1 is convex")
    block: int | Sequence[int] | str | None = parameter(
        "auto",
        BLOCK,
        "the side of the low-rank blocks, several to take in turn, or none for global",
    )
    subbands: bool | None = parameter(
        None, SWITCH, "also apply low rank to the image's Haar wavelet bands"
    )
    band_block: int | None = parameter(
        None,
        whole(2),
        "the side of the blocks in the wavelet bands; with a block given, half of its side",
    )
    motion: bool | None = parameter(
        None, SWITCH, "also apply low rank to blocks that track motion, in 2-D"
    )
    compensate_motion: bool | None = parameter(
        None,
        SWITCH,
        "apply low rank along the motion; by default, if the image shows motion as it forms",
    )
    patches: bool | None = parameter(
        None, SWITCH, "in a still image, apply low rank across the patches of each block"
    )
    passes: int | None = parameter(None, whole(1), "low-rank shrinkages in each iteration")
    sparse_cutoff: float | None = parameter(
        None,
        number(0),
        "a small change that stands out by this factor is kept out of low rank; 0 for none",
    )
    follow_phase: bool | None = parameter(
        None, SWITCH, "apply both penalties to the series with its smooth phase taken off"
    )
    time_weight: float | None = parameter(
        None,
        number(0),
        "the weight of temporal differences in total variation, over that of spatial ones",
    )
    periodic_time: bool = parameter(
        False, SWITCH, "the last frame is followed by the first, as in cine"
    )
    solver: str | None = parameter(
        None,
        choice(*_FOLLOW_GRADIENTS, "admm", "mm"),
        "the algorithm; mm is the paper's majorize-minimize",
    )
    planned_iterations: int | None = parameter(
        None, whole(1), "the paced solver's iterations, if the image never makes it wait"
    )
    beta: float = parameter(5.0, number(0, above=True), "the mm solver's first penalty parameter β")
    beta_growth: float | str = parameter(
        5.0,
        either(number(1), choice("growing")),
        "the factor on β whenever progress stalls; 1 keeps it fixed",
    )
    cg_steps: int = parameter(8, whole(1), "conjugate-gradient steps for each linear solve")
    transform: Sequence[tuple[Any, Any]] | None = field(default=None, repr=False, compare=False)

    def resolved(self, problem: LeastSquares) -> Self:
        return self.resolved_by(defaults.RULES, problem)

    def resolved_by(self, rules: Rules, problem: LeastSquares) -> Self:
        """`resolved`, with these rules in place of today's."""
        is_tv_alone = self.rank_weight == 0 and self.tv_weight is None and _is_series(problem)
        is_weighted = self.rank_weight or self.tv_weight
        smoothing = 1.0 if is_weighted else defaults.smoothing_for(problem)
        method = self.filled(noise=problem.statistics.noise, smoothing=smoothing)
        method = method._with_solver(rules, problem)._with_paced_terms(problem)
        if method.block == "auto":
            method = method._with_block_sides(rules.blocks, problem)
        method = method._with_block_kinds(rules.blocks, problem)
        weights = rules.paced_weights if method.solver == PACED else rules.weights
        method = method._with_weights(known(weights), problem, is_tv_alone=is_tv_alone)
        return method._with_run_length(rules, problem, is_tv_alone=is_tv_alone)

    def _is_plain_inverse(self, problem: LeastSquares) -> bool:
        """Nothing is missing and nothing is to be smoothed, so no penalty has any work."""
        statistics = problem.statistics
        is_whole = statistics.determined or min(statistics.sampled, statistics.coverage) >= 1
        return self.smoothing == 0 and is_whole

    def _is_solved_at_start(self, problem: LeastSquares) -> bool:
        is_plain = self._is_plain_inverse(problem) and self.solver == "momentum"
        return is_plain and problem.statistics.unitary and problem.start is None

    def _with_solver(self, rules: Rules, problem: LeastSquares) -> Self:
        """A heavy ball is for a series in shifting blocks, whose last iterates are averaged."""
        if self.transform and self.solver in _FOLLOW_GRADIENTS:
            raise InputError("a transform of your own needs solver='admm' or solver='mm'")
        if self.transform:
            return self.filled(solver="admm")
        in_blocks = self.block and self.rank_weight != 0 and len(problem.shape) > 2
        suits_pacing = _is_series(problem) and in_blocks
        if self.solver == PACED and not suits_pacing:
            raise InputError(
                f"the {PACED} solver needs low rank in blocks, and several frames with no basis"
            )
        if suits_pacing and self._asks_for_pacing:
            return self.filled(solver=PACED)
        is_heavy = suits_pacing and self._is_long(rules) and not self._is_plain_inverse(problem)
        return self.filled(solver=rules.heavy_solver if is_heavy else "momentum")

    @property
    def _asks_for_pacing(self) -> bool:
        return bool(self._paced_terms or self.planned_iterations)

    @property
    def _paced_terms(self) -> list[str]:
        """Those that are asked for, of what only the paced solver has."""
        return [name for name in _WITHOUT_PACED_TERMS if getattr(self, name)]

    def _is_long(self, rules: Rules) -> bool:
        return (self.iterations or math.inf) >= rules.fewest_heavy_ball_iterations

    def _may_be_paced(self, rules: Rules) -> bool:
        """As far as can be told without the scan."""
        if self.solver is None:
            return self._asks_for_pacing or self._is_long(rules)
        return self.solver == PACED

    def _with_paced_terms(self, problem: LeastSquares) -> Self:
        """The exponents, and what only the paced solver has."""
        if self.solver == PACED:
            exponents = defaults.paced_exponents(known(self.noise))
            method = self.filled(**exponents, sparse_cutoff=defaults.sparse_cutoff_for(problem))
            if sorted(problem.shape[1:])[-2] < _LEAST_SIDE:
                method = method.filled(compensate_motion=False)
            elif self.quality == "best":
                method = method.filled(compensate_motion=True)
            if self.follow_phase is None:
                return replace(method, follow_phase=defaults.has_turning_phase(problem))
            return method
        if asked := self._paced_terms:
            raise InputError(
                f"for {' and '.join(asked)} you need the {PACED} solver, which takes low rank in"
                " blocks, and several frames with no basis"
            )
        return self.filled(**defaults.EXPONENTS, **_WITHOUT_PACED_TERMS)

    def _with_block_sides(self, rules: BlockRules, problem: LeastSquares) -> Self:
        frames, grid = problem.shape[0], problem.shape[1:]
        # ADMM and MM converge only for a fixed objective, so they use global low rank.
        if not self.follows_gradients or len(grid) == 1:
            return replace(self.filled(patches=False), block=None)
        method = self.filled(patches=_is_still_image(problem))
        if method.patches:
            return replace(method, block=rules.patch_sides)
        if problem.frames.are_coefficients:
            return replace(method, block=rules.coefficient_sides(frames, grid))
        has_bands = min(grid[-2:]) >= _LEAST_SIDE and self.subbands is not False
        prefers_two = self.solver == PACED or (
            GRADIENT_SOLVERS[known(self.solver)].prefers_two_blocks and self.quality != "best"
        )
        if prefers_two and has_bands:
            side, band_side = rules.paired_sides(frames, grid)
            return replace(method.filled(band_block=band_side), block=(side,))
        return replace(method, block=rules.three_sides(frames, grid))

    def _with_block_kinds(self, rules: BlockRules, problem: LeastSquares) -> Self:
        grid = problem.shape[1:]
        has_blocks = self.block is not None and len(grid) > 1 and min(grid[-2:]) >= 2
        can_follow_motion = has_blocks and len(grid) == 2 and _is_series(problem)
        if self.subbands and not has_blocks:
            raise InputError("subbands needs blocks, and a grid of two or three axes")
        if self.motion and not can_follow_motion:
            raise InputError("motion needs blocks, and several frames of a 2-D grid with no basis")
        if self.patches and not (has_blocks and _is_still_image(problem)):
            raise InputError("patches needs blocks, and one frame of at least 16 by 16 pixels")
        is_best = self.quality == "best" and self.block is not None
        passes = 2 if is_best and self.solver != PACED else 1  # that one gains more by iterations
        if problem.frames.are_coefficients and self.block and not self.patches:
            passes = rules.coefficient_passes
        return self.filled(
            patches=False,
            subbands=has_blocks and min(grid[-2:]) >= _LEAST_SIDE and not self.patches,
            motion=is_best and can_follow_motion and min(grid) >= _LEAST_SIDE,
            passes=passes,
        )

    def _with_weights(
        self, rules: WeightRules, problem: LeastSquares, *, is_tv_alone: bool
    ) -> Self:
        method, noise = self, known(self.noise)
        if self.rank_weight == 0:
            rank, tv = 0.0, defaults.tv_weight_alone(problem, noise)
        elif self.solver == PACED:
            rank, tv = rules(problem, paced_settings(problem, noise).error_for_rules(noise))
        else:
            rank, tv = rules(problem, noise)
        if self.block is None:
            rank, tv = rank * defaults.GLOBAL_SHARES[0], tv * defaults.GLOBAL_SHARES[1]
        if len(problem.shape) == 2 and self.rank_weight != 0:
            tv = 0.0  # nothing says that a plain matrix is smooth
        if is_tv_alone:
            method = method.filled(time_weight=defaults.time_weight_alone(problem))
            tv /= math.sqrt(max(1, known(method.time_weight)))
        return method.filled(
            time_weight=defaults.TIME_WEIGHT,
            rank_weight=for_exponent(rank, 0.5, known(self.p_rank), defaults.TYPICAL_RANK),
            tv_weight=for_exponent(tv, 1, known(self.p_tv), defaults.TYPICAL_GRADIENT),
        )

    def _with_run_length(self, rules: Rules, problem: LeastSquares, *, is_tv_alone: bool) -> Self:
        length = defaults.RUN_LENGTHS[known(self.solver)]
        iterations, factor = length.iterations[self.quality], self._first_factor(rules)
        if is_tv_alone:
            iterations, factor = length.tv_alone[0] * iterations, length.tv_alone[1] * factor
        if problem.frames.are_coefficients and self.follows_gradients and self.rank_weight:
            share = defaults.coefficient_share(problem)
            iterations, factor = math.ceil(share * iterations), share * rules.least_continuation
        method = self.filled(iterations=1) if self._is_solved_at_start(problem) else self
        if self.solver == PACED:
            method = self.filled(planned_iterations=self.iterations or iterations)
            iterations = defaults.MOST_WAITING * known(method.planned_iterations)
        return method.filled(
            iterations=iterations,
            tolerance=defaults.QUALITIES[self.quality][1] / length.precision,
            continuation=factor if problem.start is None else 1.0,
        )

    @property
    def follows_gradients(self) -> bool:
        """As the default solvers do. The others split the problem, and solve linear systems."""
        return not self.transform and self.solver in (None, *_FOLLOW_GRADIENTS)

    @property
    def _gain(self) -> float:
        """On both weights. Smoothing under 1 leaves them, and puts back some of the misfit."""
        return max(1.0, float(known(self.smoothing)))

    def _first_factor(self, rules: Rules) -> float:
        """How many times too high the thresholds start."""
        if self.solver == "admm":
            return rules.first_threshold * 2 / ADMM_THRESHOLD
        weight = self._gain * (self.rank_weight or 10 * known(self.tv_weight)) or math.inf
        if self.solver == PACED:
            return max(defaults.PACED_FIRST_THRESHOLD / weight, defaults.PACED_LEAST_CONTINUATION)
        factor = rules.first_threshold / weight
        if not self.follows_gradients:
            return max(1.0, factor)
        factor = max(factor, rules.least_continuation if self.rank_weight else 1.0)
        return max(1.0, factor * GRADIENT_SOLVERS[known(self.solver)].continuation_share)
