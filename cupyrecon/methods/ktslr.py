"""k-t SLR: Hu, Lingala and Jacob, "A fast majorize-minimize algorithm for the recovery of sparse
and low-rank matrices" (2012), with low rank in local blocks as well as over the whole series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from cupyrecon.backend.terms import Shape
from cupyrecon.errors import InputError
from cupyrecon.methods import defaults
from cupyrecon.methods.base import Method, known
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Gradient, Identity, Sandwich, Transform
from cupyrecon.parameters import SWITCH, Rule, choice, either, number, parameter, sizes, whole
from cupyrecon.penalties.base import Penalty
from cupyrecon.penalties.low_rank import LowRank
from cupyrecon.penalties.sparsity import Sparsity
from cupyrecon.solvers.base import Continuation, Solver
from cupyrecon.solvers.momentum import HEAVY_BALL, NESTEROV, Momentum, Part
from cupyrecon.solvers.quadratic import still_start
from cupyrecon.solvers.splitting import Admm, BetaSchedule, MajorizeMinimize

_INERTIAS = {"heavy-ball": HEAVY_BALL, "momentum": NESTEROV}  # the solvers that follow gradients
_ADMM_THRESHOLD = 0.03  # each split is as stiff as gives it this final threshold


def _read_block(value: Any) -> Shape | str | None:
    word = str(value).strip().lower()
    return None if word in ("none", "global") else word if word == "auto" else sizes(2).read(value)


BLOCK = Rule("auto, none, or whole numbers of at least 2", _read_block)


@dataclass(frozen=True, kw_only=True)
class KtSLR(Method):
    """min ½‖A x − y‖² + λ₁ Σσᵖ/p + λ₂ Σ|D x|ᵖ/p, with λ = weight^(2−p).

    σ are the singular values of the frames-by-voxels matrix of each block, and D is the gradient
    in space and time. `transform` replaces D by the paper's general form: pairs (R, C) of
    matrices, or None for the identity, that each give one component Rᴴ Γ C, where Γ is voxels by
    frames. The other parameters are described by their fields.
    """

    name = "ktslr"

    quality: str = parameter("default", choice(*defaults.QUALITIES), "time against image quality")
    rank_weight: float | None = parameter(None, number(0), "the weight of low rank; 0 for none")
    tv_weight: float | None = parameter(
        None, number(0), "the weight of total variation; 0 for none"
    )
    p_rank: float = parameter(0.5, number(-1, 1), "the exponent on singular values; 1 is convex")
    p_tv: float = parameter(1.0, number(-1, 1), "the exponent on gradients; 1 is convex")
    block: int | Sequence[int] | str | None = parameter(
        "auto",
        BLOCK,
        "the side of the low-rank blocks, several to take in turn, or none for global",
    )
    subbands: bool | None = parameter(None, SWITCH, "also take blocks from the image's Haar bands")
    band_block: int | None = parameter(
        None, whole(2), "the side of the blocks in those bands; with a block given, half of its own"
    )
    motion: bool | None = parameter(None, SWITCH, "also take blocks that follow motion, in 2-D")
    patches: bool | None = parameter(
        None, SWITCH, "in a still image, take the patches of each block as its frames"
    )
    passes: int | None = parameter(None, whole(1), "low-rank shrinkages in each iteration")
    time_weight: float | None = parameter(
        None, number(0), "the weight of time in the gradient, against space"
    )
    periodic_time: bool = parameter(
        False, SWITCH, "the last frame is followed by the first, as in cine"
    )
    solver: str | None = parameter(
        None, choice(*_INERTIAS, "admm", "mm"), "the algorithm; mm is the paper's, as printed"
    )
    beta: float = parameter(5.0, number(0, above=True), "the first β of the mm solver")
    beta_growth: float | str = parameter(
        5.0, either(number(1), choice("growing")), "the factor on β at each stall; 1 keeps it fixed"
    )
    cg_steps: int = parameter(8, whole(1), "conjugate-gradient steps for each linear solve")
    transform: Sequence[tuple[Any, Any]] | None = field(default=None, repr=False, compare=False)

    def _with_solver(self, problem: LeastSquares) -> Self:
        """The heavy ball is for a series in shifting blocks, whose last iterates are averaged."""
        if self.transform and self.solver in _INERTIAS:
            raise InputError("a transform of your own needs solver='admm' or solver='mm'")
        if self.transform:
            return self.filled(solver="admm")
        is_series = problem.shape[0] > 1 and not problem.frames.are_coefficients
        in_blocks = self.block and self.rank_weight != 0 and len(problem.shape) > 2
        is_brief = (self.iterations or math.inf) < defaults.HEAVY_BALL_RINGS
        is_heavy = is_series and in_blocks and not is_brief
        return self.filled(solver="heavy-ball" if is_heavy else "momentum")

    def _with_automatic_blocks(self, problem: LeastSquares, still: bool) -> Self:
        frames, grid = problem.shape[0], problem.shape[1:]
        # Blocks that shift would break what the other solvers promise.
        if not self.follows_gradients or len(grid) == 1:
            return replace(self.filled(patches=False), block=None)
        method = self.filled(patches=still)
        if method.patches:
            return replace(method, block=defaults.PATCH_BLOCKS)
        if problem.frames.are_coefficients:
            return replace(method, block=defaults.coefficient_block_sides(frames, grid))
        has_bands = min(grid[-2:]) >= 16 and method.subbands is not False
        if method.solver == "heavy-ball" and has_bands and method.quality != "best":
            side, band_side = defaults.paired_block_sides(frames, grid)
            return replace(method.filled(band_block=band_side), block=(side,))
        return replace(method, block=defaults.block_sides(frames, grid))

    def resolved(self, problem: LeastSquares) -> Self:
        grid, of_basis = problem.shape[1:], problem.frames.are_coefficients
        method = self.filled(noise=problem.statistics.noise)._with_solver(problem)
        still = problem.shape[0] == 1 and len(grid) > 1 and min(grid[-2:]) >= 16
        if method.block == "auto":
            method = method._with_automatic_blocks(problem, still)
        splits = method.block is not None and len(grid) > 1 and min(grid[-2:]) >= 2
        if method.subbands and not splits:
            raise InputError("subbands needs blocks, and a grid of two or three axes")
        in_time = problem.shape[0] > 1 and not of_basis
        follows = splits and len(grid) == 2 and in_time
        if method.motion and not follows:
            raise InputError("motion needs blocks, and several frames of a 2-D grid with no basis")
        if method.patches and not (splits and still):
            raise InputError("patches needs blocks, and one frame of at least 16 by 16 pixels")
        best = self.quality == "best" and method.block is not None
        rank_weight, tv_weight = defaults.weights(
            problem, known(method.noise), with_rank=method.rank_weight != 0
        )
        if method.block is None:
            rank_weight *= defaults.GLOBAL_SHARES[0]
            tv_weight *= defaults.GLOBAL_SHARES[1]
        if len(grid) == 1 and method.rank_weight != 0:
            tv_weight = 0.0  # nothing says that a plain matrix is smooth
        is_tv_alone = method.rank_weight == 0 and method.tv_weight is None and in_time
        if is_tv_alone:
            method = method.filled(time_weight=defaults.time_weight_alone(problem))
            tv_weight /= math.sqrt(max(1, known(method.time_weight)))
        if of_basis and method.block and not method.patches:
            method = method.filled(passes=defaults.COEFFICIENT_PASSES)
        method = method.filled(
            patches=False,
            time_weight=defaults.TIME_WEIGHT,
            subbands=splits and min(grid[-2:]) >= 16 and not method.patches,
            motion=best and follows and min(grid) >= 16,
            passes=2 if best else 1,
            rank_weight=defaults.for_exponent(
                rank_weight, 0.5, method.p_rank, defaults.TYPICAL_RANK
            ),
            tv_weight=defaults.for_exponent(tv_weight, 1, method.p_tv, defaults.TYPICAL_GRADIENT),
        )
        iterations, tolerance = defaults.QUALITIES[method.quality]
        if method.solver == "heavy-ball":
            iterations = defaults.HEAVY_BALL_ITERATIONS[method.quality]
        if not method.follows_gradients:
            iterations, tolerance = 5 * iterations, tolerance / 100
        factor = method._first_factor()
        if is_tv_alone and method.solver == "momentum":  # its stiffness makes the steps short
            iterations, factor = 2 * iterations, 3 * factor
        if of_basis and method.follows_gradients and method.rank_weight:
            iterations, factor = defaults.coefficient_schedule(problem, iterations)
        return method.filled(
            iterations=iterations,
            tolerance=tolerance,
            continuation=factor if problem.start is None else 1.0,
        )

    @property
    def follows_gradients(self) -> bool:
        """As the default solvers do. The others split the problem, and solve linear systems."""
        return not self.transform and self.solver in (None, *_INERTIAS)

    def working_series(self) -> int:
        if not self.follows_gradients:
            return super().working_series() + 4 * len(self.transform or ())
        return 11 if self.motion or self.quality == "best" else 9

    def _first_factor(self) -> float:
        if self.solver == "admm":
            return defaults.FIRST_THRESHOLD * 2 / _ADMM_THRESHOLD
        weight = self.rank_weight or 10 * known(self.tv_weight) or math.inf
        least = defaults.LEAST_CONTINUATION if self.follows_gradients and self.rank_weight else 1.0
        factor = max(least, defaults.FIRST_THRESHOLD / weight)
        # Its start has less aliasing.
        return max(1.0, factor / 2) if self.solver == "heavy-ball" else factor

    def _sparsifier(self, problem: LeastSquares) -> Transform:
        backend, frames, voxels = problem.backend, problem.shape[0], math.prod(problem.shape[1:])
        if not self.transform:
            return Gradient(
                backend, problem.frames.differences(known(self.time_weight), self.periodic_time)
            )
        pairs = [
            [None if m is None else backend.to_device(m, problem.target.dtype) for m in pair]
            for pair in self.transform
        ]
        shapes = {
            tuple(
                (n, n) if m is None else m.shape
                for m, n in zip(pair, (voxels, frames), strict=False)
            )
            for pair in pairs
        }
        if len(shapes) > 1 or [(len(s), s[0]) for s in min(shapes)] != [(2, voxels), (2, frames)]:
            raise InputError(
                f"transform must be pairs (R, C) of like shapes, R with {voxels} rows and C with"
                f" {frames}; these are {sorted(shapes)}"
            )
        return Sandwich(backend, [(rows, columns) for rows, columns in pairs], problem.shape)

    def _penalties(self, problem: LeastSquares) -> list[Penalty]:
        penalties: list[Penalty] = []
        if self.rank_weight:
            blocks, identity = known(self.block or ()), Identity(problem.backend)
            penalties.append(
                LowRank(
                    identity,
                    self.rank_weight,
                    self.p_rank,
                    blocks,
                    bool(self.subbands),
                    bool(self.motion),
                    known(self.passes),
                    bool(self.patches),
                    self.band_block,
                )
            )
        if self.tv_weight:
            penalties.append(Sparsity(self._sparsifier(problem), self.tv_weight, self.p_tv))
        return penalties

    def parts(self, problem: LeastSquares) -> list[Part]:
        """The model as the momentum solver takes it, from a resolved method."""
        return [Part("x", self._penalties(problem))]

    def assemble(self, problem: LeastSquares) -> Solver:
        penalties = self._penalties(problem)
        if self.solver == "mm":
            growth = None if isinstance(self.beta_growth, str) else self.beta_growth
            return MajorizeMinimize(
                problem, penalties, BetaSchedule(self.beta, growth), self.cg_steps
            )
        factor, iterations = known(self.continuation), known(self.iterations)
        if self.solver == "admm":
            splits = [(penalty, penalty.stiffness(_ADMM_THRESHOLD)) for penalty in penalties]
            continuation = Continuation(factor, iterations // 2 if factor > 1 else 0)
            return Admm(problem, splits, continuation, cg_steps=self.cg_steps)
        shifting = bool(self.rank_weight and self.block)
        is_heavy = self.solver == "heavy-ball"
        if is_heavy and problem.plan_pooled and problem.start is None:
            start = still_start(problem, problem.plan_pooled(), defaults.START_STEPS)
            problem = replace(problem, start=start)
        continuation = defaults.continuation(factor, iterations, shifting=shifting, heavy=is_heavy)
        parts, inertia = self.parts(problem), _INERTIAS[known(self.solver)]
        return Momentum(problem, parts, continuation, averaged=shifting, inertia=inertia)
