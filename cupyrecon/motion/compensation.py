"""Motion-compensated low rank: the paced solver, with blocks that follow the anatomy.

Records name this solver, so a change to its constants changes what they mean.
benchmarks/compensation.py shows what it gains.
"""

from collections.abc import Sequence
from dataclasses import replace

from cupyrecon.backend.terms import Array
from cupyrecon.motion.evidence import convincing_part, explained_by_motion
from cupyrecon.motion.fields import interpolated, inverse
from cupyrecon.motion.flow import Flow, Level, coarse_levels
from cupyrecon.operators.base import LeastSquares
from cupyrecon.penalties.base import Penalty
from cupyrecon.penalties.low_rank import LowRank, Warp
from cupyrecon.solvers.base import Report
from cupyrecon.solvers.paced import Paced
from cupyrecon.solvers.schedule import Schedule

# Shares of the continuation. By the first, aliasing is faint. More looks gain under 0.05 dB.
LOOKS = (0.35, 0.7)
_HALF, _FULL = Level(2, 3, stiffness=0.08), Level(1, 2, stiffness=0.02)
_LEAST_EXPLAINED = 0.09  # series that do not move give up to 0.07


class MotionCompensated(Paced):
    """Twice in the run, a displacement field is estimated from the image so far. From the first
    time on, low rank works along it.

    That first image is also tested for motion. If it shows none, then with `tests_first` the run is
    exactly that of `Paced`. Without `tests_first`, only a breath is then followed, since what looks
    like local motion is more likely a change of contrast.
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
        backend, x, scalars = self.backend, self.state["x"], self.scalars
        if not scalars["looks"]:
            scalars["moves"] = explained_by_motion(x, backend) >= _LEAST_EXPLAINED
        scalars["looks"] += 1
        if self._tests_first and not scalars["moves"]:
            return
        earlier = self.state.pop("motion", None)
        flow = Flow(backend.xp.abs(x), backend, earlier)
        for level in [*coarse_levels(flow.grid), _HALF, _FULL] if earlier is None else [_FULL]:
            flow.improve(level)
        if (field := convincing_part(flow, with_local=bool(scalars["moves"]))).any():
            self.state["motion"] = backend.to_device(field)

    def _warp_by(self, field: Array | None) -> None:
        backend, grid, warp = self.backend, self.problem.shape[1:], None
        if field is not None:
            there = interpolated(field, grid, backend)
            back = interpolated(inverse(field, grid, backend), grid, backend)
            warp = Warp(there, back, is_slight=not self.scalars["moves"])
        self.penalties = [
            replace(penalty, warp=warp) if isinstance(penalty, LowRank) else penalty
            for penalty in self.penalties
        ]
        self._warped_by = field

    def step(self, iteration: int) -> Report:
        looks = int(self.scalars["looks"])
        share = self.scalars["progress"] / self.continuation.length
        if looks < len(LOOKS) and share >= LOOKS[looks]:
            self._warp_by(None)  # which frees the whole fields
            self._look()
        if (field := self.state.get("motion")) is not self._warped_by:
            self._warp_by(field)
        return super().step(iteration)

    def decisions(self) -> dict[str, bool]:
        has_tested = self._tests_first and self.scalars["looks"]
        return {"compensate_motion": bool(self.scalars["moves"])} if has_tested else {}
