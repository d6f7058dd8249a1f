"""Solvers that alternate between shrinking each Gᵢ x and a linear solve for x."""

from collections.abc import Sequence
from dataclasses import dataclass

from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array, HostArray, LinearMap
from cupyrecon.operators.base import LeastSquares
from cupyrecon.penalties.base import Penalty
from cupyrecon.solvers.base import Continuation, Report, Solver
from cupyrecon.solvers.quadratic import plan_quadratic

_STALL = 0.01  # an iteration that moves the image by less than this share of the knee has stalled


class _Splitting(Solver):
    def __init__(
        self, problem: LeastSquares, penalties: Sequence[Penalty], continuation: Continuation
    ) -> None:
        super().__init__(problem.backend, penalties, continuation)
        self.problem = problem
        self.state["x"] = problem.first_image()

    def image(self) -> Array:
        return self.state["x"]

    def _plan(self, stiffnesses: Sequence[float], cg_steps: int) -> LinearMap:
        transforms = [penalty.transform for penalty in self.penalties]
        return plan_quadratic(
            self.problem, list(zip(transforms, stiffnesses, strict=True)), cg_steps
        )

    def _finish(self, update: LinearMap, rhs: Array, penalty: Tally) -> Report:
        """Update x, and report the cost as it was before."""
        inner, previous = self.backend.inner, self.state["x"]
        cost = penalty + self.problem.misfit(previous)
        x = self.state["x"] = previous.copy()
        update(rhs, x)
        previous -= x
        return Report(cost, Tally.of(inner(previous, previous)), Tally.of(inner(x, x)))


class Admm(_Splitting):
    """The alternating direction method of multipliers, also known as split Bregman.

    Penalty i is split off with stiffness ρᵢ. Every `add_back` iterations the residual is added
    back to the data, which makes A x = y a constraint. `update`, (b, x) ↦ x, replaces the linear
    solve. A `relaxation` between 1 and 2 lengthens the steps.
    """

    def __init__(
        self,
        problem: LeastSquares,
        splits: Sequence[tuple[Penalty, float]],
        continuation: Continuation,
        *,
        cg_steps: int = 0,
        add_back: int = 0,
        relaxation: float = 1.0,
        update: LinearMap | None = None,
    ) -> None:
        super().__init__(problem, [penalty for penalty, _ in splits], continuation)
        self.splits, self.add_back, self.relaxation = splits, add_back, relaxation
        self._update = update or self._plan([stiffness for _, stiffness in splits], cg_steps)
        self.state["target"] = problem.target.copy() if add_back else problem.target

    def step(self, iteration: int) -> Report:
        state, x, cost = self.state, self.state["x"], Tally()
        if self.add_back and iteration and iteration % self.add_back == 0:
            seen = self.backend.xp.empty_like(x)
            self.problem.normal(x, seen)
            state["target"] += self.problem.target - seen
        rhs = state["target"].copy()
        for index, (penalty, stiffness) in enumerate(self.splits):
            dual = penalty.transform.forward(x)
            if iteration:
                dual *= self.relaxation
                dual += state[f"dual {index}"]
            shrunk = dual.copy()
            threshold = penalty.threshold(1 / stiffness) * self.continuation(iteration)
            cost += penalty.shrink(shrunk, threshold, iteration) * stiffness
            state[f"dual {index}"] = dual - self.relaxation * shrunk
            shrunk *= 2
            shrunk -= dual
            rhs += stiffness * penalty.transform.adjoint(shrunk)
        return self._finish(self._update, rhs, cost)


@dataclass(frozen=True)
class BetaSchedule:
    """β starts at `first`, and is multiplied by `growth` each time the iterates stall.

    With `growth` None, the n-th factor is 10 n.
    """

    first: float = 5.0
    growth: float | None = 5.0

    def beta(self, stage: int) -> float:
        beta = self.first
        for n in range(1, stage + 1):
            beta *= 10 * n if self.growth is None else self.growth
        return beta


class MajorizeMinimize(_Splitting):
    """Hu, Lingala and Jacob (2012), equations 22 to 24, with their continuation.

    Each penalty is replaced by its Huber form, with knee β^(1/(p−2)). The reported cost is that
    Huber cost, which cannot rise while β is fixed.
    """

    steers_by_reviews = True

    def __init__(
        self,
        problem: LeastSquares,
        penalties: Sequence[Penalty],
        schedule: BetaSchedule,
        cg_steps: int,
    ) -> None:
        super().__init__(problem, penalties, Continuation())
        self.schedule, self.cg_steps = schedule, cg_steps
        self.scalars = {"stage": 0}
        self._planned: tuple[float, LinearMap] | None = None

    def _knees_and_stiffnesses(self, beta: float) -> tuple[list[float], list[float]]:
        knees = [beta ** (1 / (penalty.p - 2)) for penalty in self.penalties]
        return knees, [p.stiffness(knee) for p, knee in zip(self.penalties, knees, strict=True)]

    def step(self, iteration: int) -> Report:
        inner, x, cost = self.backend.inner, self.state["x"], Tally()
        beta = self.schedule.beta(int(self.scalars["stage"]))
        knees, stiffnesses = self._knees_and_stiffnesses(beta)
        if self._planned is None or self._planned[0] != beta:
            self._planned = (beta, self._plan(stiffnesses, self.cg_steps))
        rhs = self.problem.target.copy()
        for penalty, knee, stiffness in zip(self.penalties, knees, stiffnesses, strict=True):
            removed = penalty.transform.forward(x)
            shrunk = removed.copy()
            remaining = penalty.shrink(shrunk, knee, iteration)
            removed -= shrunk
            cost += (remaining + Tally.of(inner(removed, removed)) / 2) * stiffness
            rhs += stiffness * penalty.transform.adjoint(shrunk)
        return self._finish(self._planned[1], rhs, cost)

    def settled(self, changes: HostArray, tolerance: float) -> bool:
        stage = int(self.scalars["stage"])
        beta = self.schedule.beta(stage)
        knees, stiffnesses = self._knees_and_stiffnesses(beta)
        # Past a stiffness of 1 the Huber form is closer to the penalty than the data can tell.
        if min(stiffnesses, default=1) >= 1 or self.schedule.growth == 1:
            return bool(changes[-1] < tolerance)
        # The paper tests the cost's relative fall, which soon is tiny however far there is to go.
        if changes[-1] < _STALL * min(knees):
            self.scalars["stage"] = stage + 1
        return False
