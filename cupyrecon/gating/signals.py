"""Motion from one signal that was recorded beside the scan: the user's own, or a waveform."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.gating import beat_finding
from cupyrecon.gating.breathing import Breathing
from cupyrecon.gating.heartbeat import Heartbeat
from cupyrecon.gating.motion import Motion, first_clear
from cupyrecon.gating.traces import NoClearMotion, Traces
from cupyrecon.gating.triggers import peaks_of, wraps_of
from cupyrecon.mri.options import CARDIAC, RESPIRATORY
from cupyrecon.mri.physiology import GivenSignal, Waveform

LONGEST_BEAT = 2.0  # seconds
_COVERED = 0.9  # of the readouts, by a signal with its own times
_LONGEST_TRACE = 500  # times the scan's length. One in ms seems at least 900 times as long
_COARSE_STEP = 0.09  # seconds. One in ms has a longer step, up to a rate of 10 kHz


@dataclass(frozen=True)
class Clock:
    """When a scan took what is sorted as one: its readouts, a stack's spokes, or frames."""

    times: HostArray
    in_seconds: bool
    unit: str = "readouts"
    # Other lengths that the user's signal may have, and which of its rows are then these.
    signal_rows: Mapping[int, HostArray] = field(default_factory=dict)

    def is_covered_by(self, times: HostArray) -> bool:
        return bool(np.mean((self.times >= times[0]) & (self.times <= times[-1])) >= _COVERED)


def _beats_in(source: str, times: HostArray, values: HostArray, clock: Clock) -> Heartbeat:
    triggers = wraps_of(times, values)
    if triggers is None:
        triggers = peaks_of(times, values, in_seconds=clock.in_seconds)
    if triggers is not None:
        return Heartbeat.of(source, triggers, clock.times, signal=(times, values))
    if not clock.in_seconds:
        raise NoClearMotion(f"{source} has no sharp beats, and --readout-seconds is not given")
    return beat_finding.find_heartbeat(Traces.of_signal(times, values), source, clock.times)


def recorded_beats(waveform: Waveform, clock: Clock) -> Heartbeat:
    """By the scanner's triggers, or else in the lead with the sharpest peaks."""
    source, channels = f"the {waveform.kind} waveform", waveform.channels.astype(float)
    centred = channels - channels.mean(axis=1, keepdims=True)
    peakedness = np.mean(centred**4, axis=1) / (np.mean(centred**2, axis=1) ** 2 + 1e-100)
    signal = waveform.times, channels[peakedness.argmax()]
    if len(waveform.triggers):
        return Heartbeat.of(source, waveform.triggers, clock.times, signal=signal)
    return _beats_in(source, *signal, clock)


def _require_seconds(given: GivenSignal, times: HostArray, clock: Clock) -> None:
    """Times in ms would also cover the scan, with the trace's first few rows."""
    is_long = times[-1] > _LONGEST_TRACE * clock.times.max()
    if is_long and given.time_unit is None and np.median(np.diff(times)) >= _COARSE_STEP:
        raise InputError(
            f"the times in {given.name} run to {times[-1]:g}, but the scan lasts"
            f" {clock.times.max():.4g} s, so they may not be seconds. Name that column with its"
            ' unit, such as "time (ms)" or "time (s)"'
        )


def _given_rows(given: GivenSignal, clock: Clock) -> tuple[HostArray, HostArray]:
    """Times, in order, and the signal's rows there."""
    if given.times is not None:
        if not clock.in_seconds:
            raise InputError(
                f"{given.name} has times, but the scan has none. See --readout-seconds"
            )
        if not clock.is_covered_by(given.times):
            raise InputError(
                f"{given.name} runs from {given.times[0]:g} to {given.times[-1]:g} s, but the"
                f" readouts from {clock.times.min():.4g} to {clock.times.max():.4g} s"
            )
        _require_seconds(given, given.times, clock)
        return given.times, given.columns
    order = np.argsort(clock.times, kind="stable")
    rows = {**clock.signal_rows, len(order): np.arange(len(order))}.get(len(given.columns))
    if rows is None:
        raise InputError(
            f"{given.name} has {len(given.columns)} values, but the scan has {len(order)}"
            f" {clock.unit}. Give one for each, or add a column named time"
        )
    return clock.times[order], given.columns[rows[order]]


def _follows_heart(times: HostArray, values: HostArray, clock: Clock) -> bool:
    """Judged by its pace if that is known, and otherwise by its having sharp beats."""
    beats = wraps_of(times, values)
    beats = peaks_of(times, values, in_seconds=False) if beats is None else beats
    if beats is not None and len(beats) > 2:
        return not clock.in_seconds or bool(np.median(np.diff(beats)) < LONGEST_BEAT)
    period = Breathing("", times, values).period
    return bool(clock.in_seconds and period and period < 1 / beat_finding.SLOWEST)


def given_motion(given: GivenSignal, clock: Clock) -> Motion:
    times, rows = _given_rows(given, clock)
    motion = Motion(())
    for kind, values in zip(given.motions, rows.T, strict=True):
        kind = kind or (CARDIAC if _follows_heart(times, values, clock) else RESPIRATORY)
        if kind in motion.kinds or not np.ptp(values):
            raise InputError(
                f"{given.name} has a column that is constant, or two that look {kind}. In a"
                f" text file, name them {CARDIAC} and {RESPIRATORY}"
            )
        motion = replace(motion, kinds=tuple(sorted([*motion.kinds, kind])))
        if kind == RESPIRATORY:
            motion = replace(motion, breathing=Breathing(given.name, times, values))
        else:
            beats = functools.partial(_beats_in, given.name, times, values, clock)
            motion = replace(motion, heartbeat=first_clear("heartbeat", [beats])[0])
    return motion
