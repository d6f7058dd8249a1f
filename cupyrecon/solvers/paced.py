"""The heavy ball, with a continuation that waits for the image.

Records name this solver, so its constants are not defaults: changing one would change what they
mean. benchmarks/pace.py shows what each part of it gains.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.operators.base import LeastSquares
from cupyrecon.penalties.base import Penalty, for_exponent
from cupyrecon.penalties.low_rank import LowRank
from cupyrecon.penalties.sparse_term import SPARSE, LowRankPlusSparse
from cupyrecon.solvers.base import Continuation, Limit, Report
from cupyrecon.solvers.driver import REVIEW_EVERY
from cupyrecon.solvers.momentum import Component, Momentum
from cupyrecon.solvers.pace import persistence
from cupyrecon.solvers.phase import SmoothPhase, frames_cancel
from cupyrecon.solvers.quadratic import START_STEPS, still_start
from cupyrecon.solvers.schedule import Schedule

_LONGEST_MEAN = 2  # times the planned one, in a run that had to wait
_FIRST_EXPONENT = 0.9
_USUAL_LENGTH, _RISE = 85, 2.0  # iterations; and what leaves a run of 500 no worse than one of 70
_GRADIENT = 0.05  # the size at which convex total variation is matched to the concave
_PHASE_EVERY = 8  # iterations
_LAGGING = 0.3  # a pace below this shows that the start was too quick
_HURRIED = 1.25  # times the pace that the image allows


def _raised_for(iterations: int, cutoff: float) -> float:
    """The sparse term's cutoff, in a run of this length.

    Noise that stands out once tends to stay, and each iteration gives it another chance. So a long
    run has a higher bar, which rises as the largest of that many draws does.
    """
    return math.sqrt(cutoff**2 + _RISE * math.log(max(1, iterations / _USUAL_LENGTH)))


class Paced(Momentum):
    """Graduated nonconvexity: as thresholds fall, the exponent on singular values goes from 0.9
    to its own value. The nearly convex start removes aliasing, which a concave penalty would keep.

    A low threshold moves the image slowly, so what is not recovered in time stays lost. Thresholds
    therefore fall more slowly while the image keeps moving in one direction.

    With `follows_phase`, the unknown is conj(P) · x, for the smooth phase P of the estimate so far.
    """

    steers_by_reviews = True

    def __init__(
        self,
        problem: LeastSquares,
        penalties: Sequence[Penalty],
        schedule: Schedule,
        *,
        follows_phase: bool,
    ) -> None:
        # One image for all frames has little aliasing, but frames of unlike phase cancel in it.
        if problem.start is None and problem.plan_pooled:
            start = still_start(problem, problem.plan_pooled(), START_STEPS)
            if not (follows_phase and frames_cancel(problem, start)):
                problem = replace(problem, start=start)
        self.sharpest_knee = schedule.pacing.sharpest_knee
        super().__init__(
            problem,
            [Component("x", penalties)],
            Continuation(schedule.factor, schedule.falling, schedule.pacing.haste),
            averaged=True,
            inertia=schedule.inertia,
        )
        self._given, self._schedule = problem, schedule
        self._find_phase = SmoothPhase(self.backend, problem.target) if follows_phase else None
        self._posed_for: Array | None = None
        # Progress counts planned iterations, and the pace is what one iteration adds to it.
        self.scalars = {"progress": 0.0, "pace": 1.0, "in mean": 0}
        self.scalars |= {"went back": False, "hurried": False}

    def _graduated(self, penalty: Penalty, remaining: float, iteration: int) -> Penalty:
        """The penalty, when this share of the continuation remains."""
        if self.continuation.factor == 1:
            return penalty
        if not isinstance(penalty, LowRank):
            if not self._may_wait():
                return penalty
            # Concave total variation keeps sharpening edges, which would pass for slow recovery.
            return replace(
                penalty, p=1, weight=for_exponent(penalty.weight, penalty.p, 1, _GRADIENT)
            )
        if isinstance(penalty, LowRankPlusSparse):
            has_begun = remaining <= 1 - self._schedule.pacing.sparse_from
            cutoff = _raised_for(self.expected_iterations(iteration), penalty.cutoff)
            penalty = replace(penalty, cutoff=cutoff if has_begun else 0)
        return replace(penalty, p=penalty.p + (_FIRST_EXPONENT - penalty.p) * remaining)

    def _renew_phase(self, find_phase: SmoothPhase) -> None:
        times, old = self.backend.multiply, self.state.get("phase")
        new = find_phase(self.image())
        turn = new if old is None else times(old, new, conjugate=True, out=old)
        sparse = [penalty.memory[SPARSE] for penalty in self.penalties if SPARSE in penalty.memory]
        for series in (self.state["x"], self.state["x ahead"], *sparse):
            times(turn, series, conjugate=True, out=series)
        self.state["phase"] = new

    def _pose_for(self, phase: Array) -> None:
        """conj(P) AᴴA P, and conj(P) Aᴴy."""
        given, times, back = self._given, self.backend.multiply, self.backend.conjugate(phase)

        def normal(x: Array, out: Array) -> None:
            given.normal(times(phase, x), out)
            times(back, out, out=out)

        self.problem = replace(given, normal=normal, target=times(back, given.target))
        self._posed_for = phase

    @property
    def _planned_mean(self) -> int:
        return self._schedule.planned - self.continuation.length

    def _next_progress(self, iteration: int) -> float:
        """At the pace that the image allows, unless the limit is too near for that."""
        progress, pace = self.scalars["progress"], self.scalars["pace"]
        left = self._schedule.most - self._planned_mean - iteration
        needed = (self.continuation.length - progress) / max(1, left)
        if self._may_wait():
            self.scalars["hurried"] = needed > _HURRIED * pace
        return progress + max(pace, needed)

    def _may_wait(self) -> bool:
        return (
            self.scalars["progress"] < self._schedule.pacing.waits_until * self.continuation.length
        )

    def step(self, iteration: int) -> Report:
        scalars, progress = self.scalars, self.scalars["progress"]
        remaining = self.continuation.remaining(progress)
        if remaining < 1e-9:
            scalars["in mean"] += 1
        elif self._find_phase and iteration and iteration % _PHASE_EVERY == 0:
            self._renew_phase(self._find_phase)
        if (phase := self.state.get("phase")) is not self._posed_for:
            self._pose_for(phase)
        penalties = [self._graduated(penalty, remaining, iteration) for penalty in self.penalties]
        self._components = [Component("x", penalties)]
        scalars["progress"] = self._next_progress(iteration)
        return self._step_at(iteration, self.continuation(progress), int(scalars["in mean"]))

    def expected_iterations(self, done: int) -> int:
        length, scalars = self.continuation.length, self.scalars
        falling = done - scalars["in mean"] + max(0, length - scalars["progress"]) / scalars["pace"]
        whole = falling + self._planned_mean * min(_LONGEST_MEAN, falling / length)
        at_review = REVIEW_EVERY * round(whole / REVIEW_EVERY)
        return min(self._schedule.most, max(done, self._schedule.planned, at_review))

    def settled(self, changes: HostArray, tolerance: float) -> bool:
        """While thresholds fall, this sets their pace."""
        scalars, done = self.scalars, len(changes)
        if in_mean := scalars["in mean"]:
            is_over = done >= self.expected_iterations(done) or (
                in_mean > 2 and changes[-1] < tolerance
            )
            return is_over and done < self._schedule.most and not scalars["hurried"]
        evidence = persistence(self.image(), self.state, self.backend) if self._may_wait() else None
        scalars["pace"] = self._schedule.next_pace(scalars["pace"], evidence)
        if scalars["pace"] < _LAGGING and not scalars["went back"]:
            scalars["progress"] /= 2  # thresholds fell too far before there was any evidence
            scalars["went back"] = True
        return False

    def unfinished(self) -> Limit | None:
        return self._schedule.limit if self.scalars["hurried"] else None

    def image(self) -> Array:
        phase, x = self.state.get("phase"), super().image()
        return x if phase is None else self.backend.multiply(phase, x)
