"""Motion-compensated low rank: the paced solver, with blocks that follow the anatomy.

Records name this solver, so a change to its constants changes what they mean.
benchmarks/compensation.py shows what it gains, and what its test for motion sees.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array
from cupyrecon.motion.fields import interpolated, inverse
from cupyrecon.motion.flow import Flow, Level, coarse_levels
from cupyrecon.operators.base import LeastSquares
from cupyrecon.penalties.base import Penalty
from cupyrecon.penalties.low_rank import LowRank, Warp
from cupyrecon.solvers.base import Report
from cupyrecon.solvers.paced import Paced, Schedule

# Shares of the continuation. By the first, aliasing is faint. More looks gain under 0.05 dB.
LOOKS = (0.35, 0.7)
_HALF, _FULL = Level(2, 3, stiffness=0.08), Level(1, 2, stiffness=0.02, cautious=False)
_TESTED_FRAMES = 8
_TEST_LEVELS = (Level(4, 3), Level(2, 3, stiffness=0.05, cautious=False))
_GOLDEN = (5**0.5 - 1) / 2
_LEAST_EXPLAINED = 0.3


def explained_by_motion(series: Array, backend: Backend) -> float:
    """The share of the frames' differences that a rough field removes, in a few frames.

    Those are spaced irregularly, so that they cannot all fall at one point of a rhythm.
    """
    places = np.arange(_TESTED_FRAMES) * _GOLDEN % 1 * len(series)
    chosen = np.unique(places.astype(int)).tolist()
    some = backend.xp.empty((len(chosen), *series.shape[1:]), series.dtype)
    for frame, own in zip(chosen, some, strict=True):
        backend.multiply(1.0, series[frame], out=own)
    flow = Flow(backend.xp.abs(some), backend)
    for level in _TEST_LEVELS:
        flow.improve(level)
    images = flow.images(_TEST_LEVELS[-1])
    before, after = (
        float(backend.to_host(flow.equations(images, field).residual).sum())
        for field in (None, flow.field)
    )
    return 1 - after / before if before else 0.0


class MotionCompensated(Paced):
    """Twice in the run, a displacement field is estimated from the image so far. From the first
    time on, low rank works along it.

    With `tests_first`, it does so only if that first image shows motion which it can follow.
    Otherwise the run is exactly that of `Paced`.
    """

    def __init__(
        self,
        problem: LeastSquares,
        penalties: Sequence[Penalty],
        schedule: Schedule,
        *,
        follows_phase: bool,
        tests_first: bool,
    ) -> None:
        super().__init__(problem, penalties, schedule, follows_phase=follows_phase)
        self._tests_first = tests_first
        self._warped_by: Array | None = None
        self.scalars["looks"] = 0

    def _look(self) -> None:
        backend, x, earlier = self.backend, self.state["x"], self.state.get("motion")
        if (
            earlier is None
            and self._tests_first
            and explained_by_motion(x, backend) < _LEAST_EXPLAINED
        ):
            self.scalars["looks"] = len(LOOKS)
            return
        flow = Flow(backend.xp.abs(x), backend, earlier)
        for level in [*coarse_levels(flow.grid), _HALF, _FULL] if earlier is None else [_FULL]:
            flow.improve(level)
        self.state["motion"] = flow.field
        self.scalars["looks"] += 1

    def _set_warp(self, warp: Warp | None) -> None:
        self.penalties = [
            replace(penalty, warp=warp) if isinstance(penalty, LowRank) else penalty
            for penalty in self.penalties
        ]

    def step(self, iteration: int) -> Report:
        backend, grid, looks = self.backend, self.problem.shape[1:], int(self.scalars["looks"])
        if (
            looks < len(LOOKS)
            and self.scalars["progress"] >= LOOKS[looks] * self.continuation.length
        ):
            self._set_warp(None)  # frees the whole fields
            self._look()
        if (field := self.state.get("motion")) is not self._warped_by:
            back = inverse(field, grid, backend)
            self._set_warp(Warp(*(interpolated(own, grid, backend) for own in (field, back))))
            self._warped_by = field
        return super().step(iteration)

    def decisions(self) -> dict[str, bool]:
        return {"compensate_motion": "motion" in self.state} if self.scalars["looks"] else {}
