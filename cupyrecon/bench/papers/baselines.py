"""The two algorithms that Hu, Lingala and Jacob compare theirs with, for low rank alone."""

from dataclasses import dataclass, replace

from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array
from cupyrecon.methods import KtSLR
from cupyrecon.methods.base import known
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Identity
from cupyrecon.penalties.low_rank import LowRank, noise_norm
from cupyrecon.solvers.base import Continuation, Solver
from cupyrecon.solvers.momentum import NESTEROV, Component, Momentum
from cupyrecon.solvers.splitting import BetaSchedule, MajorizeMinimize


@dataclass(frozen=True, kw_only=True)
class SoftThresholding(KtSLR):
    """Iterative singular-value thresholding for the nuclear norm: their equation 6."""

    def assemble(self, problem: LeastSquares) -> Solver:
        part = Component("x", [LowRank(Identity(problem.backend), known(self.rank_weight), 1)])
        schedule = Continuation(known(self.continuation), int(0.9 * known(self.iterations)))
        return Momentum(
            problem, [part], schedule, averaged=False, inertia=replace(NESTEROV, most=0)
        )


@dataclass(frozen=True)
class EhlerLowRank(LowRank):
    """Ehler's approximate proximal map for `exponent`, their equation 48.

    Its threshold goes as 1/β, so the solver is to treat it as p = 1.
    """

    exponent: float = 0.5

    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        xp, p, casorati = self.backend.xp, self.exponent, field.reshape(1, field.shape[1], -1)
        threshold *= noise_norm(*casorati.shape[1:])
        cut = 2 ** (p - 1) * (2 - p) ** (2 - p) / (1 - p) ** (1 - p) * threshold

        def rule(squares: Array) -> tuple[Array, Array]:
            values = xp.sqrt(xp.maximum(squares, cut**2))
            gains = (squares > cut**2) * (1 - p * cut / values)
            return gains, threshold * ((gains * values) ** p).sum()

        return Tally.of(self.backend.scale_singular_values(casorati, rule))


@dataclass(frozen=True, kw_only=True)
class VariableSplitting(KtSLR):
    """The same alternation and continuation as theirs, with Ehler's rule for the shrinkage."""

    def assemble(self, problem: LeastSquares) -> Solver:
        p = known(self.p_rank)
        weight = known(self.rank_weight) ** (2 - p)
        penalty = EhlerLowRank(Identity(problem.backend), weight, 1, exponent=p)
        schedule = BetaSchedule(self.beta, float(self.beta_growth))
        return MajorizeMinimize(problem, [penalty], schedule, self.cg_steps)
