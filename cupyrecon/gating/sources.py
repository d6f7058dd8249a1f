"""What tells each motion: the user's signal; else the scanner's; else the scan itself."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.gating import beat_finding
from cupyrecon.gating.beat_finding import find_heartbeat
from cupyrecon.gating.breathing import Breathing, find_breathing
from cupyrecon.gating.heartbeat import Heartbeat
from cupyrecon.gating.navigator import Navigator
from cupyrecon.gating.traces import NoClearMotion, Traces
from cupyrecon.gating.triggers import peaks_of, wraps_of
from cupyrecon.mri.options import CARDIAC, RESPIRATORY, motions_in
from cupyrecon.mri.physiology import BELT, ECG, PULSE, GivenSignal, Physiology, Waveform

T = TypeVar("T")
STAMPS, CENTRE = "the ECG stamps", "the centre of k-space"
_LONGEST_BEAT, _PAUSE = 2.0, 5.0  # seconds
_COVERED = 0.9  # of the readouts, by a signal with its own times


@dataclass(frozen=True)
class Motion:
    """Those that were asked for, in the order of `phases`. A given signal has the heart first."""

    kinds: tuple[str, ...]
    heartbeat: Heartbeat | None = None
    breathing: Breathing | None = None
    doubts: tuple[str, ...] = ()  # to warn of
    settled_at: float | None = None  # see `Traces`


def _single(times: HostArray, values: HostArray) -> Traces:
    return Traces.resampled(times, (values - values.mean())[:, None] / (values.std() or 1), 0.01)


@dataclass(frozen=True)
class Sources:
    """Of a scan's readouts, or whatever else is sorted as one: a stack's spokes, or frames."""

    times: HostArray
    in_seconds: bool
    physiology: Physiology
    navigator: Callable[[], Navigator]
    # Other lengths that the user's signal may have, and which of its rows are then the readouts'.
    signal_rows: Mapping[int, HostArray] = field(default_factory=dict)
    unit: str = "readouts"

    @functools.cached_property
    def _navigator(self) -> Navigator:
        return self.navigator()

    @functools.cached_property
    def _traces(self) -> Traces:
        if not self.in_seconds:
            raise InputError(
                "to find motion in the scan itself, its timing must be known. Give the time from"
                " one readout to the next with --readout-seconds, or use --gate FILE"
            )
        gaps = np.diff(np.sort(self.times))
        return self._navigator.traces(float(gaps[gaps < _PAUSE].sum()))

    @functools.cached_property
    def _own_breathing(self) -> Breathing | NoClearMotion:
        try:
            return find_breathing(self._traces, CENTRE)
        except NoClearMotion as reason:
            return reason

    def _covers(self, times: HostArray) -> bool:
        return bool(np.mean((self.times >= times[0]) & (self.times <= times[-1])) >= _COVERED)

    def _waveforms(self, *kinds: str) -> Iterator[Waveform]:
        """The part of each that was taken with these readouts, if it is not flat."""
        first, last = self.times.min() - _LONGEST_BEAT, self.times.max() + _LONGEST_BEAT
        for kind in kinds if self.in_seconds else ():
            for own in self.physiology.waveforms():
                during = (own.times >= first) & (own.times <= last)
                if own.kind == kind and during.any() and self._covers(own.times[during]):
                    channels = own.channels[:, during]
                    if np.ptp(channels, axis=1).any() or len(own.triggers):
                        yield replace(own, times=own.times[during], channels=channels)

    def _beats_in(self, source: str, times: HostArray, values: HostArray) -> Heartbeat:
        triggers = wraps_of(times, values)
        if triggers is None:
            triggers = peaks_of(times, values, in_seconds=self.in_seconds)
        if triggers is not None:
            return Heartbeat.of(source, triggers, self.times, signal=(times, values))
        if not self.in_seconds:
            raise NoClearMotion(f"{source} has no sharp beats, and --readout-seconds is not given")
        return find_heartbeat(_single(times, values), source, self.times)

    def _recorded_beats(self, waveform: Waveform) -> Heartbeat:
        source, channels = f"the {waveform.kind} waveform", waveform.channels.astype(float)
        centred = channels - channels.mean(axis=1, keepdims=True)
        peakedness = np.mean(centred**4, axis=1) / (np.mean(centred**2, axis=1) ** 2 + 1e-100)
        signal = waveform.times, channels[peakedness.argmax()]
        if len(waveform.triggers):
            return Heartbeat.of(source, waveform.triggers, self.times, signal=signal)
        return self._beats_in(source, *signal)

    def _heartbeats(self) -> Iterator[Callable[[], Heartbeat]]:
        if (r_waves := self.physiology.r_waves) is not None:
            yield lambda: Heartbeat.of(STAMPS, r_waves, self.times)
        for waveform in self._waveforms(ECG, PULSE):
            yield functools.partial(self._recorded_beats, waveform)
        breathing = self._own_breathing if isinstance(self._own_breathing, Breathing) else None
        yield lambda: find_heartbeat(self._traces, CENTRE, self.times, breathing)

    def _breaths(self) -> Iterator[Callable[[], Breathing]]:
        for belt in self._waveforms(BELT):
            traces = _single(belt.times, belt.channels[0].astype(float))
            yield functools.partial(find_breathing, traces, f"the {BELT}", rises_on_inhaling=True)
        yield lambda: find_breathing(self._traces, CENTRE)

    def _given_rows(self, given: GivenSignal) -> tuple[HostArray, HostArray]:
        """Times, in order, and the signal's rows there."""
        if given.times is not None:
            if not self.in_seconds:
                raise InputError(
                    f"{given.name} has times, but the scan has none. See --readout-seconds"
                )
            if not self._covers(given.times):
                raise InputError(
                    f"{given.name} runs from {given.times[0]:g} to {given.times[-1]:g} s, but the"
                    f" readouts from {self.times.min():.4g} to {self.times.max():.4g} s"
                )
            return given.times, given.columns
        order = np.argsort(self.times, kind="stable")
        rows = {**self.signal_rows, len(order): np.arange(len(order))}.get(len(given.columns))
        if rows is None:
            raise InputError(
                f"{given.name} has {len(given.columns)} values, but the scan has {len(order)}"
                f" {self.unit}. Give one for each, or add a column named time"
            )
        return self.times[order], given.columns[rows[order]]

    def _follows_heart(self, times: HostArray, values: HostArray) -> bool:
        """Judged by its pace if that is known, and otherwise by its having sharp beats."""
        beats = wraps_of(times, values)
        beats = peaks_of(times, values, in_seconds=False) if beats is None else beats
        if beats is not None and len(beats) > 2:
            return not self.in_seconds or bool(np.median(np.diff(beats)) < _LONGEST_BEAT)
        period = Breathing("", times, values).period
        return bool(self.in_seconds and period and period < 1 / beat_finding.SLOWEST)

    def _given(self, given: GivenSignal) -> Motion:
        times, rows = self._given_rows(given)
        motion = Motion(())
        for kind, values in zip(given.motions, rows.T, strict=True):
            kind = kind or (CARDIAC if self._follows_heart(times, values) else RESPIRATORY)
            if kind in motion.kinds or not np.ptp(values):
                raise InputError(
                    f"{given.name} has a column that is constant, or two that look {kind}. In a"
                    f" text file, name them {CARDIAC} and {RESPIRATORY}"
                )
            motion = replace(motion, kinds=tuple(sorted([*motion.kinds, kind])))
            if kind == RESPIRATORY:
                motion = replace(motion, breathing=Breathing(given.name, times, values))
            else:
                beats = functools.partial(self._beats_in, given.name, times, values)
                motion = replace(motion, heartbeat=_first_clear("heartbeat", iter([beats]), []))
        return motion

    def _settled_at(self) -> float | None:
        try:
            return self._traces.settled_at if self.in_seconds else None
        except NoClearMotion:
            return None

    def motion(self, gate: str) -> Motion:
        """What the option `gate` asks for."""
        if self.physiology.given:
            return replace(self._given(self.physiology.given), settled_at=self._settled_at())
        kinds, passed_over = motions_in(gate) or (), list[str]()
        motion = Motion(kinds, settled_at=self._settled_at())
        if CARDIAC in kinds:
            heartbeat = _first_clear("heartbeat", self._heartbeats(), passed_over)
            motion = replace(motion, heartbeat=heartbeat)
        if RESPIRATORY in kinds:
            motion = replace(motion, breathing=_first_clear("breath", self._breaths(), passed_over))
        doubts = [f"{reason}, so it is not used to gate" for reason in passed_over]
        if motion.heartbeat and motion.heartbeat.source == CENTRE and self._navigator.turns_slowly:
            doubts.append(
                "the readouts turn about as slowly as a heart beats, so self-gating may follow them"
                " instead. Look at the gating's plot, or use --gate FILE"
            )
        return replace(motion, doubts=tuple(doubts))


def _first_clear(name: str, tries: Iterator[Callable[[], T]], reasons: list[str]) -> T:
    """Adds to `reasons` why the ones before it failed."""
    own: list[str] = []
    for attempt in tries:
        try:
            found = attempt()
        except NoClearMotion as reason:
            own.append(str(reason))
        else:
            reasons += own
            return found
    raise InputError(
        f"no clear {name} is found to gate by: {'; '.join(own)}. Check --readout-seconds, give a"
        " signal with --gate FILE, or leave out --gate"
    )
