"""The heavy ball, with a continuation that waits for the image.

Records name this solver, so its constants are not defaults: changing one would change what they
mean. benchmarks/pace.py shows what each part of it gains.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.operators.base import LeastSquares
from cupyrecon.penalties.base import Penalty
from cupyrecon.penalties.low_rank import LowRank
from cupyrecon.penalties.sparse_term import SPARSE, LowRankPlusSparse
from cupyrecon.solvers.base import Continuation, Report
from cupyrecon.solvers.momentum import HEAVY_BALL, Component, Momentum
from cupyrecon.solvers.phase import SmoothPhase
from cupyrecon.solvers.quadratic import START_STEPS, still_start

_MEAN_SHARE = 0.27  # of a run: its last iterates, whose mean is the image
_HASTE = 1.6
_FIRST_EXPONENT = 0.9
_SPARSE_FROM = 0.4  # of the continuation. Before that, aliasing would stand out
_PHASE_EVERY = 8  # iterations
_WATCHED_VOXELS = 1 << 16  # about so many tell the image's direction
_STEADY, _LAG_SCALE, _WAITS_UNTIL = -0.15, 0.2, 0.25
_INERTIA = replace(HEAVY_BALL, most=0.84, step=2.7)
_RECOVERY=1.04
_SLOWEST_PACE = 0.15


@dataclass(frozen=True)
class Schedule:
    factor: float  # thresholds start this many times too high
    planned: int  # the iterations of a run that never has to wait
    most: int


class Paced(Momentum):
    """Graduated nonconvexity: as thresholds fall, the exponent on singular values goes from 1 to
    its own value. The convex start removes aliasing, which a concave penalty would keep.

    A low threshold moves the image slowly, so what is not recovered in time stays lost. Thresholds
    therefore fall more slowly while the image changes by much more than they do.

    With `follows_phase`, the unknown is conj(P) · x, for the smooth phase P of the estimate so far.
    """

    def __init__(
        self,
        problem: LeastSquares,
        penalties: Sequence[Penalty],
        schedule: Schedule,
        *,
        follows_phase: bool,
    ) -> None:
        length = math.ceil((1 - _MEAN_SHARE) * schedule.planned)
        # One image for all frames has little aliasing, but frames that differ in phase cancel in it.
        if problem.start is None and problem.plan_pooled and not follows_phase:
            start = still_start(problem, problem.plan_pooled(), START_STEPS)
            problem = replace(problem, start=start)
        super().__init__(
            problem,
            [Component("x", penalties)],
            Continuation(schedule.factor, length, _HASTE),
            averaged=True,
            inertia=_INERTIA,
        )
        self._given, self._schedule = problem, schedule
        self._find_phase = SmoothPhase(self.backend, problem.target) if follows_phase else None
        self._posed_for: Array | None = None
        # Progress counts planned iterations, and the pace is what one iteration adds to it.
        self.scalars = {"progress": 0.0, "pace": 1.0, "in mean": 0, "hurried": False}

    def _graduated(self, penalty: Penalty, remaining: float) -> Penalty:
        if not isinstance(penalty, LowRank) or self.continuation.factor == 1:
            return penalty
        if isinstance(penalty, LowRankPlusSparse) and remaining > 1 - _SPARSE_FROM:
            penalty = replace(penalty, cutoff=0)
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

    def _next_progress(self, iteration: int) -> float:
        """At the pace that the image allows, unless the limit on iterations is too near for that."""
        scalars, schedule, length = self.scalars, self._schedule, self.continuation.length
        left = schedule.most - (schedule.planned - length) - iteration
        needed = (length - scalars["progress"]) / max(1, left)
        scalars["hurried"] |= needed > 2 * scalars["pace"]
        return scalars["progress"] + max(scalars["pace"], needed)

    def step(self, iteration: int) -> Report:
        scalars, progress = self.scalars, self.scalars["progress"]
        remaining = self.continuation.remaining(progress)
        if remaining < 1e-9:
            scalars["in mean"] += 1
        elif self._find_phase and iteration and iteration % _PHASE_EVERY == 0:
            self._renew_phase(self._find_phase)
        if (phase := self.state.get("phase")) is not self._posed_for:
            self._pose_for(phase)
        penalties = [self._graduated(penalty, remaining) for penalty in self.penalties]
        self._components = [Component("x", penalties)]
        scalars["progress"] = self._next_progress(iteration)
        return self._step_at(iteration, self.continuation(progress), int(scalars["in mean"]))

    def settled(self, changes: HostArray, tolerance: float) -> bool:
        scalars, length = self.scalars, self.continuation.length
        if in_mean := scalars["in mean"]:
            is_whole = in_mean >= (self._schedule.planned - length) * (len(changes) - in_mean) / length
            return len(changes) < self._schedule.most and (is_whole or (in_mean > 2 and changes[-1] < tolerance))
        persistence = self._persistence()
        self.log = getattr(self, "log", []) + [persistence]
        lag = max(0, persistence - _STEADY) * (self.continuation.remaining(scalars["progress"]) > _WAITS_UNTIL)
        scalars["pace"] = max(_SLOWEST_PACE, min(math.exp(-((lag / _LAG_SCALE) ** 2)), _RECOVERY * scalars["pace"]))
        return False

    def _persistence(self) -> float:
        """The correlation of the image's moves in the last two stretches of iterations.

        Shifting blocks push a settled image to and fro, which makes it negative. An image that is
        still being recovered keeps its direction.
        """
        backend, state, x = self.backend, self.state, self.image().ravel()
        now = backend.multiply(1.0, x[:: x.size // _WATCHED_VOXELS | 1])
        before, earlier_move = state.get("watched"), state.get("last move")
        state["watched"] = now
        if before is None:
            return -1.0
        state["last move"] = move = now.copy()
        backend.add_product(move, -1.0, before)
        if earlier_move is None:
            return -1.0
        pairs = ((move, earlier_move), (move, move), (earlier_move, earlier_move))
        both, first, second = (float(backend.to_host(backend.inner(*pair))) for pair in pairs)
        return both / math.sqrt(first * second) if first * second else -1.0

    def image(self) -> Array:
        phase, x = self.state.get("phase"), super().image()
        return x if phase is None else self.backend.multiply(phase, x)
