"""Cines that were gated retrospectively.

Their phase counter runs on until the next R wave, so the same count is late in a short beat and
early in a long one.
"""

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.gating.bins import Gating
from cupyrecon.gating.heartbeat import Heartbeat
from cupyrecon.gating.sources import STAMPS
from cupyrecon.gating.traces import NoClearMotion
from cupyrecon.io.assembly.raw.motion import Timeline
from cupyrecon.io.assembly.raw.probes import groups_by, one_part
from cupyrecon.io.readers.readouts import RawFile

_FILLED = 0.92  # of a beat. A prospective cine waits for the R wave for longer
_FEWEST_TAKINGS = 4


def cine_heartbeat(timeline: Timeline, rows: HostArray) -> Heartbeat:
    if (r_waves := timeline.r_waves(rows)) is None:
        raise NoClearMotion(f"{STAMPS} show no beats")
    return Heartbeat.of(STAMPS, r_waves, timeline.times[rows], is_cine=True)


def _phase_counts(table: HostArray, rows: HostArray) -> HostArray:
    """How far the counter ran, each time that it started anew."""
    phase = table["phase"][one_part(table, rows)]
    return np.asarray(np.append(phase[:-1][np.diff(phase) < 0], phase[-1]) - phase.min() + 1)


def retrospective_phases(timeline: Timeline) -> int | None:
    """The phases of a usual beat, if the scan is such a cine."""
    table, rows = timeline.raw.table, timeline.raw.image_rows
    if not table["phase"].any() or not table["pulse_ticks"].any():
        return None
    slices = table["slice"][rows]
    counts = np.concatenate([_phase_counts(table, rows[slices == n]) for n in np.unique(slices)])
    if not np.ptp(counts):
        return None
    rows = one_part(table, rows)
    times, runs = timeline.times[rows], len(_phase_counts(table, rows))
    try:
        heartbeat = cine_heartbeat(timeline, rows)
    except NoClearMotion:
        return None
    reached = np.zeros(len(heartbeat.starts))
    np.maximum.at(reached, heartbeat.beat_at(times), heartbeat.phase_at(times))
    is_filled = np.median(reached) + runs / len(rows) > _FILLED
    counts_beats = 0.7 < runs / len(heartbeat.starts) < 1.3
    return round(float(np.median(counts))) if is_filled and counts_beats else None


def with_lone_lines(raw: RawFile, rows: HostArray, gating: Gating) -> HostArray:
    """Which readouts are kept: also those of a rejected beat, if no other beat took their line."""
    lines = groups_by(raw.table, rows, "line", "partition")
    return np.asarray(gating.kept | (np.bincount(lines, gating.kept)[lines] == 0))


def interpolated(
    raw: RawFile, rows: HostArray, phases: HostArray, frames: int
) -> tuple[HostArray, HostArray, HostArray]:
    """Rows, frames and the share of each row in that frame, for readouts at these `phases`.

    A line that was taken all through a beat is interpolated linearly, so that a short beat leaves
    no frame without it. Any other goes to its nearest frame.
    """
    lines = groups_by(raw.table, rows, "line", "partition")
    takings, places = np.bincount(lines)[lines], phases * frames - 0.5
    is_followed = takings >= max(_FEWEST_TAKINGS, 0.6 * np.quantile(takings, 0.9))
    is_followed &= takings >= 0.6 * np.ptp(raw.table["phase"][rows])
    reach = np.where(is_followed, np.maximum(1, frames / takings), 0.5 + 1e-9)
    steps = np.arange(-int(reach.max()) - 1, int(reach.max()) + 2)
    near = np.rint(places)[:, None] + steps
    shares = 1 - np.abs(near - places[:, None]) / reach[:, None]
    row, step = np.nonzero(shares > 0)
    return rows[row], near[row, step].astype(int) % frames, shares[row, step]
