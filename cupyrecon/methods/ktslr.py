"""k-t SLR: Hu, Lingala and Jacob, "A fast majorize-minimize algorithm for the recovery of sparse
and low-rank matrices" (2012), with low rank in local blocks as well as over the whole series."""

import math
from dataclasses import dataclass

from cupyrecon.backend.terms import Array
from cupyrecon.errors import InputError
from cupyrecon.methods import defaults
from cupyrecon.methods.base import known
from cupyrecon.methods.gradient_solvers import GRADIENT_SOLVERS
from cupyrecon.methods.ktslr_parameters import ADMM_THRESHOLD, PACED, KtSLRParameters
from cupyrecon.methods.paced_settings import paced_settings
from cupyrecon.motion.compensation import MotionCompensated
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Gradient, Identity, Sandwich, Transform
from cupyrecon.parameters import with_parameters_listed
from cupyrecon.penalties.base import Penalty
from cupyrecon.penalties.low_rank import BAND_SHARES, LowRank
from cupyrecon.penalties.sparse_term import LowRankPlusSparse
from cupyrecon.penalties.sparsity import Sparsity
from cupyrecon.solvers.base import Continuation, Limit, Solver
from cupyrecon.solvers.momentum import Component
from cupyrecon.solvers.paced import Paced
from cupyrecon.solvers.quadratic import with_misfit_put_back
from cupyrecon.solvers.schedule import Schedule
from cupyrecon.solvers.splitting import Admm, BetaSchedule, MajorizeMinimize


@with_parameters_listed
@dataclass(frozen=True, kw_only=True)
class KtSLR(KtSLRParameters):
    """Locally low-rank reconstruction with total variation: k-t SLR, the default method.

        minimise ½‖A x − y‖² + λ₁ Σ σᵖ/p + λ₂ Σ |D x|ᵖ/p,  with λ = weight^(2−p).

    The image is cut into blocks, and σ are the singular values of each block's Casorati matrix,
    which has a row for each frame and a column for each voxel. D is the gradient in space and time.
    Each of the two penalties has its own weight and exponent p. See Hu, Lingala and Jacob, "A fast
    majorize-minimize algorithm for the recovery of sparse and low-rank matrices" (2012).

    transform: replaces D by the paper's general form. It is a list of pairs (R, C) of matrices,
        with None for the identity. Each gives one component Rᴴ Γ C, where Γ is the series as voxels
        by frames. It needs the solver "admm" or "mm".

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> lines = np.random.default_rng(0).random((8, 1, 32)) < 0.4
    >>> mask = lines | (abs(np.arange(32) - 16) < 3)  # random lines, and the centre
    >>> kspace = cr.Encoding(series.shape, mask=mask)(series)
    >>> convex = cr.KtSLR(p_rank=1, block=8)  # the nuclear norm, on blocks of 8 × 8
    >>> cr.reconstruct(kspace, mask=mask, method=convex).params["block"]
    (8,)
    """

    name = "ktslr"

    def working_series(self) -> int:
        if not self.follows_gradients:
            return super().working_series() + 4 * len(self.transform or ())
        usual = 11 if self.motion or self.quality == "best" else 9
        if not self._may_be_paced(defaults.RULES):
            return usual
        sparse_term, phase = 2, 4 * (self.follow_phase is not False)
        motion = 5 * (self.compensate_motion is not False)  # two fields, and a warp's scratch space
        return usual + sparse_term + phase + motion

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

    def _low_rank(self, problem: LeastSquares) -> LowRank:
        band_shares = BAND_SHARES
        if self.solver == PACED:
            band_shares = paced_settings(problem, known(self.noise)).band_shares
        low_rank = LowRank(
            Identity(problem.backend),
            self._gain * known(self.rank_weight),
            known(self.p_rank),
            known(self.block or ()),
            bool(self.subbands),
            bool(self.motion),
            known(self.passes),
            bool(self.patches),
            self.band_block,
            band_shares,
        )
        if self.sparse_cutoff:
            return LowRankPlusSparse.around(low_rank, problem.target, self.sparse_cutoff)
        return low_rank

    def _penalties(self, problem: LeastSquares) -> list[Penalty]:
        if self._is_plain_inverse(problem) and self.solver == "momentum":
            return []
        penalties: list[Penalty] = [self._low_rank(problem)] if self.rank_weight else []
        if self.tv_weight:
            weight = self._gain * self.tv_weight
            penalties.append(Sparsity(self._sparsifier(problem), weight, known(self.p_tv)))
        return penalties

    def parts(self, problem: LeastSquares) -> list[Component]:
        """The model as the momentum solver takes it, from a resolved method."""
        return [Component("x", self._penalties(problem))]

    def assemble(self, problem: LeastSquares) -> Solver:
        penalties = self._penalties(problem)
        if self.solver == "mm":
            growth = None if isinstance(self.beta_growth, str) else self.beta_growth
            return MajorizeMinimize(
                problem, penalties, BetaSchedule(self.beta, growth), self.cg_steps
            )
        factor, iterations = known(self.continuation), known(self.iterations)
        if self.solver == "admm":
            splits = [(penalty, penalty.stiffness(ADMM_THRESHOLD)) for penalty in penalties]
            continuation = Continuation(factor, iterations // 2 if factor > 1 else 0)
            return Admm(problem, splits, continuation, cg_steps=self.cg_steps)
        if self.solver == PACED:
            planned = min(known(self.planned_iterations), iterations)
            is_automatic = iterations == defaults.MOST_WAITING * planned  # also in a repeated run
            limit: Limit = "own limit" if is_automatic else "given limit"
            pacing = paced_settings(problem, known(self.noise)).pacing
            schedule = Schedule(factor, planned, iterations, limit, pacing)
            follows_phase, tests_first = bool(self.follow_phase), self.compensate_motion is None
            if self.compensate_motion is False:
                return Paced(problem, penalties, schedule, follows_phase=follows_phase)
            return MotionCompensated(
                problem, penalties, schedule, follows_phase=follows_phase, tests_first=tests_first
            )
        shifting = bool(penalties and self.rank_weight and self.block)
        factor = factor if penalties else 1.0
        solver = GRADIENT_SOLVERS[known(self.solver)]
        return solver.assemble(problem, self.parts(problem), factor, iterations, shifting=shifting)

    def finished(self, problem: LeastSquares, x: Array) -> Array:
        share = 0 if self._is_solved_at_start(problem) else 1 - known(self.smoothing)
        return with_misfit_put_back(problem, x, share) if share > 0 else x
