"""The two proximal gradient solvers that have a fixed schedule, and how each is set up.

These values are not defaults. A record stores only the solver's name, so changing one would change
what old records mean: add a solver instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cupyrecon.operators.base import LeastSquares
from cupyrecon.solvers.base import Continuation
from cupyrecon.solvers.momentum import HEAVY_BALL, NESTEROV, Component, Inertia, Momentum
from cupyrecon.solvers.quadratic import START_STEPS, still_start

_CONTINUATION_SHARE = 0.8  # of a run. The rest is for settling, or for averaging over block shifts


@dataclass(frozen=True, kw_only=True)
class GradientSolver:
    inertia: Inertia
    starts_from_mean_image: bool  # which has less aliasing than the zero-filled frames
    continuation_share: float  # of the usual first threshold, that such a start still needs
    # Each kind of block pulls the iterates its own way, so two kinds settle sooner than six.
    prefers_two_blocks: bool
    steady_iterations: int  # in a longer run, thresholds fall quickly at first

    def _continuation(self, factor: float, iterations: int, *, shifting: bool) -> Continuation:
        if factor == 1 and not shifting:
            return Continuation()
        haste = min(2, max(1, iterations / self.steady_iterations))
        return Continuation(factor, math.ceil(_CONTINUATION_SHARE * iterations), haste)

    def assemble(
        self,
        problem: LeastSquares,
        components: Sequence[Component],
        factor: float,
        iterations: int,
        *,
        shifting: bool,
    ) -> Momentum:
        """Thresholds start `factor` times too high. With `shifting` blocks, the image is the mean
        of the last iterates."""
        if self.starts_from_mean_image and problem.plan_pooled and problem.start is None:
            start = still_start(problem, problem.plan_pooled(), START_STEPS)
            problem = replace(problem, start=start)
        continuation = self._continuation(factor, iterations, shifting=shifting)
        return Momentum(problem, components, continuation, averaged=shifting, inertia=self.inertia)


GRADIENT_SOLVERS = {
    "heavy-ball": GradientSolver(
        inertia=HEAVY_BALL,
        starts_from_mean_image=True,
        continuation_share=0.5,
        prefers_two_blocks=True,
        steady_iterations=38,
    ),
    "momentum": GradientSolver(
        inertia=NESTEROV,
        starts_from_mean_image=False,
        continuation_share=1.0,
        prefers_two_blocks=False,
        steady_iterations=55,
    ),
}
