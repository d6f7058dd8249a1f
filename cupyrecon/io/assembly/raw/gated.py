"""A raw file's readouts, sorted by motion rather than by their counters."""

from dataclasses import dataclass, field, replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.gating.bins import Gating, sort_by_motion
from cupyrecon.gating.motion import Motion
from cupyrecon.gating.signals import Clock
from cupyrecon.gating.traces import NoClearMotion
from cupyrecon.io.assembly.raw import cine
from cupyrecon.io.assembly.raw.motion import Timeline
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import RawFile
from cupyrecon.io.signals import read_signal
from cupyrecon.mri.options import CARDIAC
from cupyrecon.mri.physiology import GivenSignal

_TOGETHER = 0.02  # parts whose first and last readouts are this near, as a share of the scan


@dataclass(frozen=True)
class Framed:
    """A part's readouts, each with its frame. With `shares`, a readout may add to several."""

    rows: HostArray
    frame: HostArray
    frames: int
    shares: HostArray | None = None
    gating: Gating | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Gate:
    timeline: Timeline
    options: LoadOptions
    given: GivenSignal | None
    is_cine: bool  # one that was gated retrospectively
    phases: tuple[int, ...] | None  # as the options give them, or else a cine's own
    _found: dict[int, Motion] = field(default_factory=dict)  # by the first row of a slice

    @classmethod
    def of(cls, raw: RawFile, options: LoadOptions) -> "Gate | None":
        """None if the counters are to make the frames."""
        timeline = Timeline(raw, options)
        has_own_frames = options.spokes_per_frame or options.lines or options.mask
        has_own_frames = has_own_frames or options.frames_from not in (None, "phase")
        is_left_open = options.gate is None and not has_own_frames
        may_be_cine = is_left_open and options.recipe.sorts_cines_by_ecg
        if options.asks_for_gating and (options.mask or options.frames_from == "echo"):
            raise InputError("--gate makes the frames, so it takes no --mask or --frames-from echo")
        if not (may_be_cine or options.asks_for_gating):
            return None
        phases = cine.retrospective_phases(timeline)
        if not (phases or options.asks_for_gating):
            return None
        is_cine = bool(phases) and (options.gate or CARDIAC).strip().lower() == CARDIAC
        own_phases = (phases,) if phases and is_cine else None
        return cls(timeline, options, read_signal(options), is_cine, options.phases or own_phases)

    def _find(self, spokes: HostArray) -> Motion:
        if not self.is_cine:
            return self.timeline.sources(spokes, self.given).motion(str(self.options.gate))
        try:
            return Motion((CARDIAC,), cine.cine_heartbeat(self.timeline, np.sort(spokes.ravel())))
        except NoClearMotion as reason:
            raise InputError(f"{reason}. --gate none goes by the phase counter") from None

    def _motion(self, spokes: HostArray, first: HostArray) -> Motion:
        """That of the slice's `first` echo and set, if these were taken together with it."""
        own, others = (self.timeline.times[[rows.min(), rows.max()]] for rows in (spokes, first))
        if np.abs(own - others).max() > _TOGETHER * np.ptp(others):
            return self._find(spokes)
        if (key := int(first[0])) not in self._found:
            self._found[key] = self._find(self.timeline.spokes(first))
        return self._found[key]

    def framed(self, rows: HostArray, first: HostArray) -> Framed:
        """Of a part's `rows`. `first` are those of its slice's first part."""
        timeline, raw = self.timeline, self.timeline.raw
        spokes = timeline.spokes(rows)
        motion, clock = self._motion(spokes, first), timeline.clock(spokes)
        is_segmented = raw.space.trajectory == "cartesian" and np.ptp(raw.table["phase"][rows]) > 0
        if is_segmented and motion.kinds == (CARDIAC,) and not self.options.spokes_per_frame:
            return self._segmented(rows, motion, clock)
        gating = sort_by_motion(
            motion, clock, self.phases, self.options.spokes_per_frame
        ).with_full_bins()
        order = np.argsort(spokes.ravel())
        frame = gating.frame.repeat(spokes.shape[1])[order]
        warnings = tuple(gating.warnings())
        return Framed(rows[frame >= 0], frame[frame >= 0], gating.frames, None, gating, warnings)

    def _segmented(self, rows: HostArray, motion: Motion, clock: Clock) -> Framed:
        raw, heartbeat, times = self.timeline.raw, motion.heartbeat, clock.times
        assert heartbeat
        motion = replace(motion, settled_at=None)  # its first lines are not taken again
        gating = sort_by_motion(motion, clock, self.phases, None)
        kept, warnings = cine.with_lone_lines(raw, rows, gating), gating.warnings()
        if lone := len(np.unique(heartbeat.beat_at(times[kept & ~gating.kept]))):
            warnings.append(
                f"{lone} irregular beat(s) are kept, because no other beat acquired their lines."
                " Look for ghosting in the image"
            )
        phases = heartbeat.phase_at(times[kept])
        rows, frame, shares = cine.interpolated(raw, rows[kept], phases, gating.frames)
        gating = replace(gating, kept=kept)
        return Framed(rows, frame, gating.frames, shares, gating, tuple(warnings))
