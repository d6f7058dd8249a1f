"""The plan of a paced run: how long its thresholds fall, and with how much momentum.

The constants belong to the paced solver, which records name. Those for short plans were chosen on
ten series, at 8 to 45 iterations, and benchmarks/pace.py shows what such plans reach.
"""

import math
from dataclasses import dataclass, replace

from cupyrecon.solvers.base import Limit
from cupyrecon.solvers.momentum import HEAVY_BALL, Inertia
from cupyrecon.solvers.pace import PATIENT, Pacing

# Off the grid, ‖AᴴA‖ is an estimate, which can be 7% low. This step leaves room for that.
_INERTIA = replace(HEAVY_BALL, most=0.84, step=2.7)
_FULL_LENGTH = 70  # iterations. A plan of fewer is short
_MEAN_SHARE, _LEAST_MEAN_SHARE = 0.27, 0.1  # of a plan: its last iterates, whose mean is the image
_DAMPING_EXPONENT = 0.42
_ALLOWANCE, _MOST_ALLOWANCE = 0.4, 0.22  # on the persistence. At 0.35, echoes would not wait enough


@dataclass(frozen=True)
class Schedule:
    factor: float  # thresholds start this many times too high
    planned: int  # the iterations of a run that never has to wait
    most: int
    limit: Limit  # whose choice `most` is
    pacing: Pacing = PATIENT

    @property
    def _shortening(self) -> float:
        """How many times shorter than a full plan this one is, and at least 1."""
        return max(1, _FULL_LENGTH / self.planned)

    @property
    def falling(self) -> int:
        """The planned iterations in which thresholds fall. A short plan spares few for the mean."""
        share = max(_LEAST_MEAN_SHARE, _MEAN_SHARE / self._shortening**2)
        return max(1, min(self.planned - 1, math.ceil((1 - share) * self.planned)))

    @property
    def inertia(self) -> Inertia:
        """A short plan has less time to stop ringing, so it has less momentum."""
        damping = (1 - _INERTIA.most) * self._shortening**_DAMPING_EXPONENT
        return _INERTIA if self._shortening == 1 else _INERTIA.with_momentum(1 - damping)

    def next_pace(self, pace: float, persistence: float | None) -> float:
        """The quick fall of a short plan keeps any image moving, which is no reason to wait."""
        allowance = min(_MOST_ALLOWANCE, _ALLOWANCE * (self._shortening - 1))
        pacing = replace(self.pacing, keeps_up=self.pacing.keeps_up + allowance)
        return pacing.next_pace(pace, persistence)
