"""Heartbeats in signals that have no sharp trigger, such as the centre of k-space.

A narrow band gives the rate and a rough phase, but smears beats of unlike length. So the usual
beat's shape is learnt from that phase, and the signal is cut into stretched copies of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.gating.breathing import Breathing
from cupyrecon.gating.heartbeat import Heartbeat
from cupyrecon.gating.traces import (
    NoClearMotion,
    Rhythm,
    Traces,
    best_mixes,
    running_size,
    steadiness,
)

SLOWEST, FASTEST = 0.58, 3.4  # Hz
_WIDTH = 0.25  # of the band around the rate, in nepers
_FEWEST_STEPS = 3.0  # of the signal in a beat
_FUNDAMENTAL = 0.5  # a half or a third of the rate wins with this much of both share and power
_LEAST_SHARE, _LEAST_STEADINESS = 0.3, 0.25
_POINTS = 64  # to a usual beat
_LENGTHS = np.arange(round(0.45 * _POINTS), round(2.1 * _POINTS))
_HARMONICS, _MOST_MIXES, _ROUNDS = 6, 3, 4
_BASELINE = 0.4  # of the rate: what is slower is no part of a beat
_RIDGE = 0.01
_STIFFNESS = 0.05  # the cost of a beat e times too long, in the usual beat's energy
_LEAST_LIKENESS, _USUAL_LIKENESS = 0.5, 0.75  # correlations with the usual beat


def _without_breathing(traces: Traces, breathing: Breathing) -> Traces:
    """The breath's overtones reach the heart's rate, but are a function of its position."""
    position = breathing.at(traces.times)
    position = (position - position.mean()) / np.ptp(position)
    terms = np.transpose(
        [position**power for power in range(1, 5)] + [np.gradient(position, traces.step)]
    )
    of_breath = terms @ traces.fitted(traces.values, terms, traces.band(0.1, np.inf))
    return replace(traces, values=traces.values - of_breath)


def _rhythm(traces: Traces, source: str) -> Rhythm:
    fastest = min(FASTEST, 1 / (_FEWEST_STEPS * traces.step))
    if fastest < 2 * SLOWEST:
        raise NoClearMotion(f"{source} is taken every {traces.step:.2g} s, too seldom for a heart")
    against = traces.band(0.4, 8.0)
    rhythms = [
        traces.rhythm(rate, traces.around(rate, _WIDTH), against)
        for rate in np.geomspace(SLOWEST * 1.08, fastest, 36)
    ]
    best = max(rhythms, key=lambda rhythm: rhythm.share)
    for overtone in (3, 2) if best.is_signal else ():
        below = [r for r in rhythms if abs(overtone * r.frequency / best.frequency - 1) < 0.1]
        lower = max(below, key=lambda rhythm: rhythm.share, default=None)
        if lower and min(lower.share / best.share, lower.power / best.power) > _FUNDAMENTAL:
            return lower
    return best


def _waves(cycles: HostArray, harmonics: int) -> HostArray:
    angles = 2 * np.pi * np.outer(cycles, np.arange(1, harmonics + 1))
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _cut(signals: HostArray, shapes: list[HostArray]) -> HostArray:
    """The places that cut `signals` best into beats, which have one shape for each of `_LENGTHS`.

    It is a shortest path. The first and last beat may reach past the ends.
    """
    from scipy.signal import correlate

    margin, count = int(_LENGTHS[-1]), len(signals)
    padded, inside = np.pad(signals, ((margin, 2 * margin), (0, 0))), np.zeros(count + 3 * margin)
    inside[margin : margin + count] = 1
    starts = count + margin
    costs = np.array(
        [
            np.correlate(inside, squared(shape).sum(axis=1))[:starts]
            - 2 * correlate(padded, shape, "valid")[:starts, 0]
            for shape in shapes
        ]
    ).T
    costs += (
        _STIFFNESS * squared(shapes[_POINTS - _LENGTHS[0]]).sum() * np.log(_LENGTHS / _POINTS) ** 2
    )
    least, before = np.full(starts + margin, np.inf), np.full(starts + margin, -1)
    least[: margin + 1] = 0
    for start in range(starts):
        ends = slice(start + _LENGTHS[0], start + _LENGTHS[-1] + 1)
        totals = least[start] + costs[start]
        is_better = totals < least[ends]
        least[ends][is_better], before[ends][is_better] = totals[is_better], start
    places = [starts + int(least[starts:].argmin())]
    while places[-1] > margin:
        places.append(int(before[places[-1]]))
    return np.asarray(np.array(places[::-1]) - margin)


@dataclass(frozen=True)
class _BeatFit:
    """values = size · (the usual beat, stretched to each) + a slow baseline."""

    traces: Traces  # with `_POINTS` steps to a usual beat
    size: HostArray  # contrast changes it, which must not pass for a change of shape
    harmonics: int

    def _separated(self, waves: HostArray) -> tuple[HostArray, HostArray]:
        """The beats alone, over their size, and the usual one's share of each wave. Brightness is
        the last channel. A plain filter would bend long beats more than short ones."""
        traces = self.traces
        values = np.column_stack([traces.values, traces.brightness])
        terms = waves * self.size[:, None]
        fast = 1 - traces.band(0, _BASELINE / (_POINTS * traces.step))
        fit = traces.fitted(values, terms, fast)
        left = traces.filtered(values - terms @ fit, fast)
        return waves @ fit + left / self.size[:, None], fit

    def improved(self, cycles: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """From the count of beats at each step: the steps at which beats start; and the signals
        that show them best, with those signals' usual beat."""
        circle = np.arange(256) / 256
        shape = self._separated(_waves(cycles, self.harmonics))[1]
        cycles = cycles - circle[(_waves(circle, self.harmonics) @ shape[:, -1]).argmax()]
        waves = _waves(cycles, self.harmonics)
        beats, shape = self._separated(waves)
        usual = waves @ shape[:, :-1]
        left = beats[:, :-1] - usual
        mixes = best_mixes(usual.T @ usual, left.T @ left, _RIDGE)[0][:, :_MOST_MIXES]
        mixes = mixes * np.sign(shape[:, -1] @ shape[:, :-1] @ mixes)
        signals, shape = beats[:, :-1] @ mixes, shape[:, :-1] @ mixes
        shapes = [_waves(np.arange(n) / n, self.harmonics) @ shape for n in _LENGTHS]
        return _cut(signals, shapes), signals, shape


def _likeness(signals: HostArray, usual: HostArray, beats: HostArray) -> HostArray:
    """For each beat, its correlation with the usual one."""
    product, own, typical = (
        np.bincount(beats, (a * b).sum(axis=1))
        for a, b in ((signals, usual), (signals, signals), (usual, usual))
    )
    return np.asarray(product / np.sqrt(own * typical + 1e-100))


def find_heartbeat(
    traces: Traces, source: str, times: HostArray, breathing: Breathing | None = None
) -> Heartbeat:
    """For readouts at these `times`. A beat starts where the signal is brightest: at end-diastole,
    if blood is bright."""
    from scipy.signal import hilbert

    still = _without_breathing(traces, breathing) if breathing else traces
    rhythm = _rhythm(still, source)
    rate, period = rhythm.frequency, round(1 / (rhythm.frequency * traces.step))
    tone = traces.filtered(still.values @ rhythm.mix, traces.around(rate, 2 * _WIDTH))
    no_rhythm = NoClearMotion(
        f"{source} has no steady rhythm of {60 * SLOWEST:.0f} to {60 * FASTEST:.0f} a minute"
    )
    is_steady = steadiness(tone, period) > _LEAST_STEADINESS
    if not (rhythm.is_signal and rhythm.share > _LEAST_SHARE and is_steady):
        raise no_rhythm

    fine = traces.at_step(1 / (rate * _POINTS), highest=1.3 * _HARMONICS * rate)
    size = np.interp(fine.times, traces.times, running_size(tone, 4 * period))
    harmonics = min(_HARMONICS, max(1, period // 2))
    fit = _BeatFit(fine, size / size.mean(), harmonics)
    cycles = np.interp(fine.times, traces.times, np.unwrap(np.angle(hilbert(tone))) / (2 * np.pi))
    for _ in range(_ROUNDS):
        places, signals, shape = fit.improved(cycles)
        cycles = np.interp(np.arange(len(cycles)), places, np.arange(len(places)))
    likeness = _likeness(signals, _waves(cycles, harmonics) @ shape, cycles.astype(int))
    if np.median(likeness) < _USUAL_LIKENESS:
        raise no_rhythm
    triggers = fine.start + places * fine.step
    unclear = triggers[np.flatnonzero(likeness < _LEAST_LIKENESS)]
    return Heartbeat.of(
        source, triggers, times, signal=(fine.times, signals[:, 0]), unclear=unclear
    )
