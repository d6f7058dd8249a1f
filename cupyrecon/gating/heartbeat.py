"""The beats of a scan, and which of them are arrhythmic."""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.gating.traces import NoClearMotion

_FEWEST_BEATS = 3
_NEIGHBOURS = 10  # on each side, whose median length a beat is held against
_TOLERANCE = (0.2, 0.3)  # the least and most, as a share of that length
_USUAL_SPREADS = 4.5  # median deviations: three standard ones
_PAUSE = 1.6  # beats


def _arrhythmic(lengths: HostArray) -> HostArray:
    padded = np.pad(lengths, _NEIGHBOURS, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1)
    deviations = np.abs(lengths / np.nanmedian(windows, axis=1) - 1)
    return np.asarray(deviations > np.clip(_USUAL_SPREADS * np.median(deviations), *_TOLERANCE))


@dataclass(frozen=True)
class Heartbeat:
    """The beats in which readouts were taken."""

    source: str
    starts: HostArray
    lengths: HostArray
    rejected: HostArray
    signal: tuple[HostArray, HostArray] | None = None  # times and values, to show

    @classmethod
    def of(
        cls,
        source: str,
        triggers: HostArray,
        times: HostArray,
        *,
        signal: tuple[HostArray, HostArray] | None = None,
        unclear: HostArray | None = None,
        is_cine: bool = False,
    ) -> "Heartbeat":
        """From the R waves, for readouts at these `times`. `unclear` ones start doubtful beats.

        A beat whose end was not seen has the usual length. But a cine takes whole beats, so
        there it ends with its readouts. A cine's stamps are believed however uneven they are.
        """
        times, step = np.sort(times), float(np.median(np.diff(np.sort(times))))
        first = max(0, np.searchsorted(triggers, times[0], "right") - 1)
        triggers = triggers[first : np.searchsorted(triggers, times[-1], "right") + 1]
        if len(triggers) < _FEWEST_BEATS:
            raise NoClearMotion(f"{source} shows fewer than {_FEWEST_BEATS} beats")
        usual = float(np.median(np.diff(triggers)))
        early = [min(times[0], triggers[0] - usual)] * int(times[0] < triggers[0])
        edges = np.array([*early, *triggers, np.inf])
        firsts = np.searchsorted(times, edges)
        is_used = np.diff(firsts) > 0
        starts, lengths = edges[:-1][is_used], np.diff(edges)[is_used]
        taken = times[firsts[1:][is_used] - 1] + step - starts
        is_open = np.isinf(lengths) | ((lengths > _PAUSE * usual) & (lengths - taken > usual / 2))
        lengths = np.where(is_open, taken if is_cine else np.maximum(taken, usual), lengths)
        rejected = _arrhythmic(lengths) | np.isin(starts, [] if unclear is None else unclear)
        if is_cine and rejected.all():
            rejected = ~rejected
        if rejected.mean() > 0.5 and not is_cine:
            raise NoClearMotion(
                f"in {source}, {rejected.sum()} of {len(starts)} beats are irregular"
            )
        return cls(source, starts, lengths, rejected, signal)

    @property
    def period(self) -> float:
        return float(self.lengths[~self.rejected].mean())

    def beat_at(self, times: HostArray) -> HostArray:
        return np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)

    def phase_at(self, times: HostArray) -> HostArray:
        """The share of its own beat that has passed, from 0 to just under 1."""
        beats = self.beat_at(times)
        return np.asarray(np.clip((times - self.starts[beats]) / self.lengths[beats], 0, 1 - 1e-9))
