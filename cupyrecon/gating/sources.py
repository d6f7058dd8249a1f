"""What tells each motion: the user's signal; else the scanner's; else the scan itself."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.gating.beat_finding import find_heartbeat
from cupyrecon.gating.breathing import Breathing, find_breathing
from cupyrecon.gating.heartbeat import Heartbeat
from cupyrecon.gating.motion import Motion, first_clear
from cupyrecon.gating.navigator import Navigator
from cupyrecon.gating.signals import LONGEST_BEAT, Clock, given_motion, recorded_beats
from cupyrecon.gating.traces import NoClearMotion, Traces
from cupyrecon.mri.options import CARDIAC, RESPIRATORY, motions_in
from cupyrecon.mri.physiology import BELT, ECG, PULSE, Physiology, Waveform

STAMPS, CENTRE = "the ECG stamps", "the centre of k-space"
_PAUSE = 5.0  # seconds


@dataclass(frozen=True)
class Sources:
    clock: Clock
    physiology: Physiology
    navigator: Callable[[], Navigator]

    @functools.cached_property
    def _navigator(self) -> Navigator:
        return self.navigator()

    @functools.cached_property
    def _traces(self) -> Traces:
        if not self.clock.in_seconds:
            raise InputError(
                "to find motion in the scan itself, its timing must be known. Give the time from"
                " one readout to the next with --readout-seconds, or use --gate FILE"
            )
        gaps = np.diff(np.sort(self.clock.times))
        return self._navigator.traces(float(gaps[gaps < _PAUSE].sum()))

    @functools.cached_property
    def _own_breathing(self) -> Breathing:
        return find_breathing(self._traces, CENTRE)

    def _own_heartbeat(self) -> Heartbeat:
        try:
            breathing = self._own_breathing
        except NoClearMotion:
            breathing = None
        return find_heartbeat(self._traces, CENTRE, self.clock.times, breathing)

    def _waveforms(self, *kinds: str) -> Iterator[Waveform]:
        """The part of each that was taken with these readouts, if it is not flat."""
        first, last = self.clock.times.min() - LONGEST_BEAT, self.clock.times.max() + LONGEST_BEAT
        for kind in kinds if self.clock.in_seconds else ():
            for own in self.physiology.waveforms():
                during = (own.times >= first) & (own.times <= last)
                if (
                    own.kind == kind
                    and during.any()
                    and self.clock.is_covered_by(own.times[during])
                ):
                    channels = own.channels[:, during]
                    if np.ptp(channels, axis=1).any() or len(own.triggers):
                        yield replace(own, times=own.times[during], channels=channels)

    def _heartbeats(self) -> Iterator[Callable[[], Heartbeat]]:
        if (r_waves := self.physiology.r_waves) is not None:
            yield lambda: Heartbeat.of(STAMPS, r_waves, self.clock.times)
        for waveform in self._waveforms(ECG, PULSE):
            yield functools.partial(recorded_beats, waveform, self.clock)
        yield self._own_heartbeat

    def _breaths(self) -> Iterator[Callable[[], Breathing]]:
        for belt in self._waveforms(BELT):
            traces = Traces.of_signal(belt.times, belt.channels[0].astype(float))
            yield functools.partial(find_breathing, traces, f"the {BELT}", rises_on_inhaling=True)
        yield lambda: self._own_breathing

    def _settled_at(self) -> float | None:
        try:
            return self._traces.settled_at if self.clock.in_seconds else None
        except NoClearMotion:
            return None

    def motion(self, gate: str) -> Motion:
        """What the option `gate` asks for."""
        settled_at = self._settled_at()
        if self.physiology.given:
            return replace(given_motion(self.physiology.given, self.clock), settled_at=settled_at)
        kinds = motions_in(gate) or ()
        heartbeat, breathing, of_heart, of_breath = None, None, list[str](), list[str]()
        if CARDIAC in kinds:
            heartbeat, of_heart = first_clear("heartbeat", self._heartbeats())
        if RESPIRATORY in kinds:
            breathing, of_breath = first_clear("breath", self._breaths())
        passed_over = "so it is not used for gating, and another signal is. Check the gating plot"
        doubts = [f"{reason}, {passed_over}" for reason in of_heart + of_breath]
        if heartbeat and heartbeat.source == CENTRE and self._navigator.turns_slowly:
            doubts.append(
                "the spokes rotate at about the heart rate, so self-gating may follow their"
                " rotation instead of the heartbeat. Check the gating plot, or give a recorded"
                " signal with --gate FILE"
            )
        return Motion(kinds, heartbeat, breathing, tuple(doubts), settled_at)
