"""How the paced solver treats clean scans off the grid, and how all others.

A record stores the scan's error and not this choice, so these are no defaults: a change would
change what records mean. benchmarks/sweep.py checks them.
"""

from dataclasses import dataclass

from cupyrecon.operators.base import LeastSquares
from cupyrecon.penalties.low_rank import BAND_SHARES
from cupyrecon.solvers.pace import PATIENT, Pacing

_CLEAN_BELOW = 0.035  # the scan's error. Noisy real spokes would lose 0.1 dB as clean ones


@dataclass(frozen=True)
class PacedSettings:
    """pacing: how thresholds fall.
    band_shares: see `BAND_SHARES`.
    error_exponent: the rules for the weights read an error e as e · (e / 0.035) to this power.
    """

    pacing: Pacing
    band_shares: tuple[float, float]
    error_exponent: float

    def error_for_rules(self, error: float) -> float:
        return float(error * (error / _CLEAN_BELOW) ** self.error_exponent)


_USUAL = PacedSettings(PATIENT, BAND_SHARES, error_exponent=0)
_CLEAN_OFF_GRID = PacedSettings(
    # Streaks are soon gone, and more haste then gains 0.05 dB on average. The ghosts of lines last
    # longer: there it would lose up to 1 dB, and the blunter knee alone 0.25 dB of a first pass.
    Pacing(haste=2.3, keeps_up=-0.05, waits_until=0.6, sparse_from=0.3, sharpest_knee=0.012),
    band_shares=(0.9, 0.9),  # streaks lie in all bands alike
    # With no ghosts to remove, the weights at an error of 1% are 0.6 of those on a grid. At 0.75
    # the mean score is the same within 0.05 dB.
    error_exponent=0.32,
)


def paced_settings(problem: LeastSquares, error: float) -> PacedSettings:
    return _CLEAN_OFF_GRID if problem.statistics.off_grid and error < _CLEAN_BELOW else _USUAL
