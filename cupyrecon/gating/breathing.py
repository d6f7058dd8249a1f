"""How far the body has breathed in, at each moment."""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.gating.traces import NoClearMotion, Traces, steadiness

SLOWEST, FASTEST = 0.09, 0.55  # Hz. A slow heart begins just above
_WIDTH = 0.45  # of the band around the rate, in nepers: breaths vary much
_LEAST_SHARE, _LEAST_STEADINESS, _FEWEST_BREATHS = 0.25, 0.3, 2
_LEAST_SKEW = 0.25


@dataclass(frozen=True)
class Breathing:
    source: str
    times: HostArray
    position: HostArray  # least in expiration
    doubt: str | None = None

    def at(self, times: HostArray) -> HostArray:
        return np.asarray(np.interp(times, self.times, self.position))

    def breaths(self) -> HostArray:
        """The times at which it rises through its middle, having been well below."""
        low, high = np.quantile(self.position, [0.1, 0.9])
        level = (self.position - low) / max(high - low, 1e-100)
        decided = np.flatnonzero((level < 0.3) | (level > 0.55))
        is_in = level[decided] > 0.55
        return np.asarray(self.times[decided[1:][is_in[1:] & ~is_in[:-1]]])

    @property
    def period(self) -> float | None:
        lengths = np.diff(self.breaths())
        return float(np.median(lengths)) if len(lengths) else None


def find_breathing(traces: Traces, source: str, *, rises_on_inhaling: bool = False) -> Breathing:
    """From the mix of channels that holds a slow rhythm most purely.

    That mix leaves out contrast uptake and the heartbeat, as those reach the coils in other shares.
    """
    against = np.maximum(traces.band(SLOWEST / 3, 2.0), 0.3 * traces.band(0.01, np.inf))
    slow_enough = traces.frequencies < FASTEST
    rhythm = max(
        (
            traces.rhythm(rate, traces.around(rate, _WIDTH) * slow_enough, against)
            for rate in np.geomspace(SLOWEST * 1.2, FASTEST * 0.9, 14)
        ),
        key=lambda rhythm: rhythm.share,
    )
    rate = rhythm.frequency
    position = traces.filtered(
        traces.values @ rhythm.mix, traces.band(rate / 3, max(0.7, 3 * rate))
    )
    is_steady = steadiness(position, round(1 / (rate * traces.step))) > _LEAST_STEADINESS
    if not (rhythm.is_signal and rhythm.share > _LEAST_SHARE and is_steady):
        raise NoClearMotion(
            f"{source} has no steady rhythm of {60 * SLOWEST:.0f} to {60 * FASTEST:.0f} a minute"
        )
    position /= position.std()
    # The body rests longest in expiration, so the values trail off towards inspiration.
    upwards = rhythm.mix[0] if rises_on_inhaling else np.mean((position - position.mean()) ** 3)
    doubt = None
    if abs(upwards) < _LEAST_SKEW and not rises_on_inhaling:
        doubt = "cannot tell expiration from inspiration, so the respiratory bins may be reversed"
    breathing = Breathing(source, traces.times, position * (1 if upwards >= 0 else -1), doubt)
    if len(breathing.breaths()) < _FEWEST_BREATHS:
        raise NoClearMotion(f"{source} shows fewer than {_FEWEST_BREATHS} breaths")
    return breathing
