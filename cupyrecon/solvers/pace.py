"""Whether an image keeps up with its falling thresholds, and so how fast they may fall.

The constants belong to the paced solver, which records name. benchmarks/pace.py prints the evidence
for series that converge quickly and slowly.
"""

import math
from dataclasses import dataclass

from cupyrecon.backend.base import Backend
from cupyrecon.backend.tally import Tally, totals
from cupyrecon.backend.terms import Array
from cupyrecon.solvers.momentum import SHARPEST_KNEE

_WATCHED_VOXELS = 1 << 16  # about so many tell the image's direction
_LAG = 0.2  # the persistence above `keeps_up` at which the pace is 1/e
_SLOWEST = 0.08
_RECOVERY = 1.025  # for each look. A series that lagged once lags again at lower thresholds


@dataclass(frozen=True)
class Pacing:
    """How a continuation falls, and when it waits.

    haste: see `Continuation`.
    keeps_up: the persistence above which the pace falls. Waiting gained 2 dB at 0.35.
    waits_until: a share of the continuation. Lingering under a concave penalty sharpens its errors.
    sparse_from: the share at which the sparse term begins. Before that, aliasing would stand out.
    sharpest_knee: the least gradient below which total variation is rounded off.
    """

    haste: float
    keeps_up: float
    waits_until: float
    sparse_from: float
    sharpest_knee: float

    def next_pace(self, pace: float, persistence: float | None) -> float:
        """1 is the planned pace, which is never exceeded."""
        lag = 0 if persistence is None else max(0, persistence - self.keeps_up) / _LAG
        return max(_SLOWEST, min(math.exp(-(lag**2)), _RECOVERY * pace))


PATIENT = Pacing(
    haste=1.6, keeps_up=-0.15, waits_until=0.75, sparse_from=0.4, sharpest_knee=SHARPEST_KNEE
)


def persistence(image: Array, memory: dict[str, Array], backend: Backend) -> float | None:
    """The correlation between the image's moves from look to look; None at the first two looks.

    Shifting blocks push a settled image to and fro, which makes it negative. An image that is still
    being recovered keeps its direction. `memory` holds what the next look needs.
    """
    now = backend.multiply(1.0, image.ravel()[:: image.size // _WATCHED_VOXELS | 1])
    before, earlier_move = memory.get("watched"), memory.get("last move")
    memory["watched"] = now
    if before is None:
        return None
    memory["last move"] = move = now.copy()
    backend.add_product(move, -1.0, before)
    if earlier_move is None:
        return None
    pairs = ((move, earlier_move), (move, move), (earlier_move, earlier_move))
    both, first, second = totals([Tally.of(backend.inner(*pair)) for pair in pairs], backend)
    return float(both / math.sqrt(first * second)) if first * second > 0 else None
