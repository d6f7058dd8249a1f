"""Proximal gradient steps with momentum: one normal operator an iteration, and no linear solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array, Smoothing, Stride
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Gradient, Identity
from cupyrecon.penalties.base import Penalty
from cupyrecon.solvers.base import Continuation, Report, Solver

# Total variation is rounded off below a knee. A sharp knee is stiff, and shortens the step.
SHARPEST_KNEE, BLUNTEST_KNEE = 0.005, 0.06
EASY_STIFFNESS, MOST_STIFFNESS = 0.1, 2.0


@dataclass(frozen=True)
class Inertia:
    """x ← shrink(x + m·d − step · ∇f(x + foresight · m·d)), where d is the last change of x.

    Iteration i has the momentum m = min(most, i / (i + ramp)). Steps are given times ‖AᴴA‖, and are
    stable below (2 + 2m) / (1 + 2m · foresight).
    """

    most: float
    ramp: float
    foresight: float
    step: float
    first_step: float

    def momentum(self, iteration: int) -> float:
        return min(self.most, iteration / (iteration + self.ramp))

    @property
    def _longest_step(self) -> float:
        return (2 + 2 * self.most) / (1 + 2 * self.most * self.foresight)

    def with_momentum(self, most: float) -> "Inertia":
        """With a step that is the same share of the longest stable one."""
        other = replace(self, most=most)
        return replace(other, step=self.step * other._longest_step / self._longest_step)


NESTEROV = Inertia(most=0.9, ramp=3, foresight=1, step=1.33, first_step=1.33)
# Polyak's heavy ball takes the gradient at x itself, which allows a far longer step. What is
# sampled well would then ring for the whole run; a little foresight damps that, and so does a
# plain first step.
HEAVY_BALL = Inertia(most=0.85, ramp=0.1, foresight=0.15, step=2.86, first_step=1)


@dataclass(frozen=True)
class Component:
    """One term of the image, with its penalties.

    Total variation enters through its Huber form, which is smooth. The others, whose transforms
    must be unitary, are applied by shrinkage, one after another.
    """

    name: str
    penalties: Sequence[Penalty]


def _smoothing_of(component: Component, level: float, sharpest_knee: float) -> Smoothing:
    for penalty in component.penalties:
        if isinstance(transform := penalty.transform, Gradient):
            penalty = replace(penalty, weight=penalty.weight * level)
            sharp, blunt = penalty.stiffness(sharpest_knee), penalty.stiffness(BLUNTEST_KNEE)
            stiffness = min(sharp, MOST_STIFFNESS, max(EASY_STIFFNESS, blunt))
            knee = penalty.threshold(1 / stiffness)
            return Smoothing(transform.differences, stiffness, knee, penalty.p)
    return Smoothing()


class Momentum(Solver):
    """Minimises ½‖A Σ components − y‖² plus each component's penalties.

    With `averaged`, the estimate is the mean of the iterates since continuation ended. Shifting
    blocks keep single iterates moving; their mean settles, and is closer to the truth.
    """

    sharpest_knee = SHARPEST_KNEE

    def __init__(
        self,
        problem: LeastSquares,
        components: Sequence[Component],
        continuation: Continuation,
        *,
        averaged: bool,
        inertia: Inertia = NESTEROV,
    ) -> None:
        penalties = [penalty for component in components for penalty in component.penalties]
        super().__init__(problem.backend, penalties, continuation)
        self.problem, self._components, self.averaged = problem, components, averaged
        xp, self._inertia = self.backend.xp, inertia
        self._share = xp.zeros(problem.shape, problem.real_dtype)
        self._spare = xp.empty_like(problem.target)
        for index, component in enumerate(components):
            first = xp.zeros_like(problem.target) if index else problem.first_image()
            self.state |= {component.name: first, f"{component.name} ahead": first.copy()}

    def _next_iterate(
        self,
        component: Component,
        x: Array,
        smoothing: Smoothing,
        step: float,
        level: float,
        iteration: int,
    ) -> Tally:
        """Turn `x` from AᴴA at the point ahead into the next iterate. Returns its cost."""
        ahead, target = self.state[f"{component.name} ahead"], self.problem.target
        stride = Stride(self.state[component.name], 1 / self._inertia.foresight - 1, step)
        cost = self.backend.descend_smoothed(ahead, x, target, self._share, smoothing, stride)
        for penalty in component.penalties:
            if isinstance(penalty.transform, Gradient):
                continue
            in_place = isinstance(penalty.transform, Identity)
            terms = x[None] if in_place else penalty.transform.forward(x)
            cost += penalty.shrink(terms, penalty.threshold(step) * level, iteration) / step
            if not in_place:
                x[...] = penalty.transform.adjoint(terms)
        return cost

    def step(self, iteration: int) -> Report:
        in_mean = iteration - self.continuation.length + 1 if self.averaged else 0
        return self._step_at(iteration, self.continuation(iteration), in_mean)

    def _step_at(self, iteration: int, level: float, in_mean: int) -> Report:
        """Thresholds are `level` times their final values. If `in_mean` is above 0, the mean will
        hold that many iterates."""
        state, seen, inertia = self.state, self._spare, self._inertia
        aheads = [state[f"{component.name} ahead"] for component in self._components]
        self.problem.normal(sum(aheads[1:], aheads[0]), seen)
        lead = inertia.foresight * inertia.momentum(iteration)
        cost, change, size = Tally(self.problem.energy), Tally(), Tally()
        weight = 1 / max(1, in_mean)
        smoothings = [_smoothing_of(own, level, self.sharpest_knee) for own in self._components]
        roughness = max(s.stiffness * s.differences.bound(seen.shape) for s in smoothings)
        step = inertia.step if iteration else inertia.first_step
        step /= len(aheads) * self.problem.norm + roughness
        for component, smoothing in zip(self._components, smoothings, strict=True):
            name, ahead, mean = component.name, f"{component.name} ahead", f"{component.name} mean"
            x = seen if component is self._components[-1] else seen.copy()
            cost += self._next_iterate(component, x, smoothing, step, level, iteration)
            earlier_mean = state[mean] if in_mean > 1 else None
            moved, squares = self.backend.advance(x, state[name], lead, earlier_mean, weight)
            self._spare, state[ahead], state[name] = state[ahead], state[name], x
            if in_mean == 1:
                state[mean] = x.copy()
            change, size = change + moved * weight**2, size + squares
        return Report(cost, change, size)

    def _estimates(self) -> dict[str, Array]:
        return {
            p.name: self.state.get(f"{p.name} mean", self.state[p.name]) for p in self._components
        }

    def image(self) -> Array:
        first, *others = self._estimates().values()
        return sum(others, first)

    def parts(self) -> dict[str, Array]:
        return self._estimates() if len(self._components) > 1 else {}
