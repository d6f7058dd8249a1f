"""The two algorithms that Hu, Lingala and Jacob compare theirs with, for low rank alone."""

import math
from dataclasses import dataclass, replace

from cupyrecon.backend.terms import Array
from cupyrecon.methods import KtSLR
from cupyrecon.methods.base import known
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Identity
from cupyrecon.penalties.low_rank import LowRank
from cupyrecon.solvers.base import Continuation, Solver
from cupyrecon.solvers.momentum import Momentum, Part
from cupyrecon.solvers.splitting import BetaSchedule, MajorizeMinimize


@dataclass(frozen=True, kw_only=True)
class SoftThresholding(KtSLR):
    """Iterative singular-value thresholding for the nuclear norm: their equation 6."""

    def assemble(self, problem: LeastSquares) -> Solver:
        part = Part("x", [LowRank(Identity(problem.backend), known(self.rank_weight), 1)])
        schedule = Continuation(known(self.continuation), int(0.9 * known(self.iterations)))
        return Momentum(problem, [part], schedule, averaged=False, most_momentum=0)


class EhlerLowRank(LowRank):
    """Ehler's approximation to the proximal map, their equation 48."""

    def shrink(self, field: Array, threshold: float, iteration: int) -> Array:
        xp, p, casorati = self.backend.xp, self.p, field.reshape(1, field.shape[1], -1)
        size = sum(map(math.sqrt, casorati.shape[1:]))  # as in `LowRank`
        cut = 2 ** (p - 1) * (2 - p) ** (2 - p) / (1 - p) ** (1 - p) * threshold ** (2 - p) * size

        def rule(squares: Array) -> tuple[Array, Array]:
            values = xp.sqrt(xp.maximum(squares, cut**2))
            gains = (squares > cut**2) * (1 - p * cut / values)
            return gains, (threshold * size) ** (2 - p) * ((gains * values) ** p).sum() / p

        return self.backend.scale_singular_values(casorati, rule)


@dataclass(frozen=True, kw_only=True)
class VariableSplitting(KtSLR):
    """The same alternation and continuation as theirs, with Ehler's rule for the shrinkage."""

    def assemble(self, problem: LeastSquares) -> Solver:
        penalty = EhlerLowRank(Identity(problem.backend), known(self.rank_weight), self.p_rank)
        schedule = replace(BetaSchedule(), first=self.beta)
        return MajorizeMinimize(problem, [penalty], schedule, self.cg_steps)
