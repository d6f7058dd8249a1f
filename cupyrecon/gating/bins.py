"""From the motion to a frame for each readout."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.gating.motion import Motion
from cupyrecon.gating.report import gating_report
from cupyrecon.gating.signals import Clock
from cupyrecon.mri.options import CARDIAC, RESPIRATORY
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.readouts import ranks_within

log = logging.getLogger("cupyrecon")

USUAL_PHASES = {CARDIAC: 20, RESPIRATORY: 4}
CONTRAST = "contrast"
_MANY_REJECTED = 0.15  # of the readouts


@dataclass(frozen=True)
class Gating:
    """`axes` has the length of each time axis. The first is the one that frames run along."""

    motion: Motion
    times: HostArray  # of the readouts
    in_seconds: bool
    axes: dict[str, int]
    bins: dict[str, HostArray]  # each readout's place along each axis
    kept: HostArray

    @property
    def frames(self) -> int:
        return int(np.prod(list(self.axes.values())))

    @property
    def frame(self) -> HostArray:
        """For each readout; −1 if it is left out."""
        names = list(self.axes)[::-1]
        places = [self.bins[name] * self.kept for name in names]
        return np.where(self.kept, np.ravel_multi_index(places, [self.axes[n] for n in names]), -1)

    def with_full_bins(self) -> "Gating":
        """Itself, unless a bin is empty."""
        if empty := self.frames - len(np.unique(self.frame[self.kept])):
            raise InputError(
                f"{empty} of the {self.frames} bins get none of the {self.kept.sum()} readouts. Ask"
                " for fewer with --phases"
            )
        return self

    def report(self) -> dict[str, Any]:
        return gating_report(
            self.motion, self.times, self.in_seconds, self.axes, self.bins, self.kept
        )

    def placed(self, placement: Placement) -> Placement:
        first, *second = self.axes
        seconds = None
        if self.motion.heartbeat and self.in_seconds:
            seconds = self.motion.heartbeat.period / self.axes[CARDIAC]
        elif first == CONTRAST and self.in_seconds:
            seconds = float(np.ptp(self.times[self.kept])) / self.axes[CONTRAST]
        return replace(
            placement.without_times(),
            frame_seconds=seconds,
            trigger_seconds=(seconds or 0) / 2 if first == CARDIAC else None,
            periodic=first == CARDIAC,
            second_time=self.axes[second[0]] if second else None,
            gating=self.report(),
        )

    def warnings(self) -> list[str]:
        heartbeat, breathing = self.motion.heartbeat, self.motion.breathing
        found = list(self.motion.doubts)
        if heartbeat and heartbeat.rejected[heartbeat.beat_at(self.times)].mean() > _MANY_REJECTED:
            irregular = f"{heartbeat.rejected.sum()} of {len(heartbeat.starts)} beats"
            found.append(
                f"{irregular} are irregular, and their readouts are left out. Check the gating plot"
            )
        breath = breathing.period if breathing and CONTRAST in self.axes else None
        if breath and np.ptp(self.times) / self.axes[CONTRAST] < 0.8 * breath:
            found.append(
                "a frame is shorter than one breath, so its respiratory bins do not cover the"
                " whole breath. Raise --spokes-per-frame"
            )
        return found + ([breathing.doubt] if breathing and breathing.doubt else [])


def _lengths(motion: Motion, phases: Sequence[int], spokes_per_frame: int | None) -> dict[str, int]:
    if len(phases) > len(motion.kinds):
        raise InputError(f"phases has two numbers, but only {motion.kinds[0]} motion is gated")
    if spokes_per_frame and len(motion.kinds) > 1:
        raise InputError("--spokes-per-frame would be a third time axis. Gate by one motion only")
    return {kind: USUAL_PHASES[kind] for kind in motion.kinds} | dict(
        zip(motion.kinds, phases, strict=False)
    )


def _breath_bins(positions: HostArray, groups: HostArray, count: int) -> HostArray:
    """From the least position, with as many of each group's readouts in each bin.

    The groups are the frames of the other time axis. Sorting each alone leaves no bin short of
    readouts, and allows for a signal that drifts with contrast (Feng and others, 2016).
    """
    levels, own = np.unique(positions, return_inverse=True)
    if len(levels) == count:  # the user has made the bins
        return own
    order, ranks = np.argsort(positions, kind="stable"), np.empty(len(groups), int)
    ranks[order] = ranks_within(groups[order])
    return np.asarray(ranks * count // np.bincount(groups)[groups])


def sort_by_motion(
    motion: Motion, clock: Clock, phases: Sequence[int] | None, spokes_per_frame: int | None
) -> Gating:
    """The heartbeat is the first time axis if there is one, and the breath the last."""
    lengths, axes, bins = _lengths(motion, phases or (), spokes_per_frame), {}, {}
    times, kept = clock.times, np.ones(len(clock.times), bool)
    if heartbeat := motion.heartbeat:
        axes[CARDIAC] = lengths[CARDIAC]
        bins[CARDIAC] = (heartbeat.phase_at(times) * lengths[CARDIAC]).astype(int)
        kept &= ~heartbeat.rejected[heartbeat.beat_at(times)]
    if each := spokes_per_frame:
        axes[CONTRAST], spare = divmod(len(times), each)
        if not axes[CONTRAST]:
            raise InputError(f"spokes_per_frame is {each}, but the scan has only {spare} spokes")
        if spare:
            log.warning("the last %d spokes do not fill a frame, and are left out", spare)
        bins[CONTRAST] = np.argsort(np.argsort(times, kind="stable")) // each
        kept &= bins[CONTRAST] < axes[CONTRAST]
    elif motion.settled_at is not None:  # earlier readouts have another contrast
        kept &= times >= motion.settled_at
    if motion.breathing:
        first, count = next(iter(bins.values()), np.zeros(len(times), int)), lengths[RESPIRATORY]
        axes[RESPIRATORY], bins[RESPIRATORY] = count, np.zeros(len(times), int)
        positions = motion.breathing.at(times[kept])
        bins[RESPIRATORY][kept] = _breath_bins(positions, first[kept], count)
    return Gating(motion, times, clock.in_seconds, axes, bins, kept)
