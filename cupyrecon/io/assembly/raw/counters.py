"""Which image each readout belongs to."""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.labelled import PARTS
from cupyrecon.io.assembly.raw.probes import groups_by
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import USER_COUNTERS, RawFile

IMAGE_COUNTERS = (*PARTS, "phase", "repetition", "average")
_FEWEST_READOUTS = 4  # of an image that a user counter marks
_MOST_UNCONFIRMED = 16  # such images, if no line counter shows that each is whole


def with_one_encoding(raw: RawFile, options: LoadOptions) -> RawFile:
    """With image readouts of one encoding space only."""
    rows = raw.image_rows
    spaces = np.unique(raw.table["space"][rows]).tolist()
    if not spaces:
        raise InputError("it holds no image data: only noise, calibration or other readouts")
    if options.encoding not in spaces and (len(spaces) > 1 or options.encoding is not None):
        raise InputError(
            f"it has images in the encoding spaces {spaces}. Choose one with --encoding"
        )
    if len(spaces) > 1:
        raw = raw.with_columns(rows[raw.table["space"][rows] != options.encoding], kind=0)
    if len(counts := np.unique(raw.table["coils"][raw.image_rows])) > 1:
        raise InputError(f"its readouts have different numbers of coils: {counts.tolist()}")
    return raw


def _marks_images(values: HostArray, place: HostArray, line: HostArray) -> bool:
    """Whether a counter tells apart readouts of the same `place`, and each of its values covers
    k-space. Writers also keep centres, shots, times and copies of other counters there."""
    own = np.unique(values, return_inverse=True)[1]
    count = own.max() + 1
    with_place, with_line = (len(np.unique(x * count + own)) for x in (place, line))
    if with_place < 1.2 * (place.max() + 1) or len(values) < _FEWEST_READOUTS * count:
        return False
    if line.max() == 0:
        return bool(count <= _MOST_UNCONFIRMED)
    return bool(with_line > 0.5 * count * (line.max() + 1))


def with_user_counters(raw: RawFile, options: LoadOptions) -> RawFile:
    """With a set for each image that the user counters mark."""
    table, rows = raw.table, raw.image_rows
    users = table["user"][rows]
    if not (varying := [n for n in range(USER_COUNTERS) if np.ptp(users[:, n])]):
        return raw
    if options.user_counters is None:
        place = groups_by(table, rows, *IMAGE_COUNTERS, "line", "partition")
        line = groups_by(table, rows, "line", "partition")
        marking = [n for n in varying if _marks_images(users[:, n], place, line)]
    else:
        marking = [n for n in varying if n in options.user_counters]
    if not marking:
        return raw.noted(f"user counters {varying} mark no images; see --user-counters")
    marks = np.column_stack([table["set"], table["user"][:, marking]])
    raw = raw.with_columns(
        slice(None), set=np.unique(marks, axis=0, return_inverse=True)[1].ravel()
    )
    return raw.corrected(f"user counters {marking} mark separate images, which are kept as sets")


@dataclass(frozen=True)
class Counted:
    """For each image readout."""

    frame: HostArray
    parts: HostArray  # (readouts, 3): its set, echo and slice, each counted from 0
    source: str  # the name of what counts frames

    @property
    def part(self) -> HostArray:
        """One number for the three."""
        return np.asarray(np.ravel_multi_index(tuple(self.parts.T), tuple(self.parts.max(0) + 1)))


def in_order_through_space(raw: RawFile, rows: HostArray) -> HostArray:
    """The first of `rows` of each slice. Slices are often counted in the order they were taken."""
    firsts: HostArray = rows[np.unique(raw.table["slice"][rows], return_index=True)[1]]
    positions, directions = (raw.table[name][firsts] for name in ("position", "directions"))
    if not np.allclose(directions, directions[0], atol=1e-3):
        return firsts
    return firsts[np.argsort(np.nan_to_num(positions @ directions[0, 2]), kind="stable")]


def count_images(raw: RawFile, options: LoadOptions) -> Counted:
    table, rows = raw.table, raw.image_rows
    phase, repetition = (table[n][rows] - table[n][rows].min() for n in ("phase", "repetition"))
    sets, echoes, slices = (table[name][rows] for name in PARTS)
    both, echo = repetition * (phase.max() + 1) + phase, np.unique(echoes, return_inverse=True)[1]
    source = options.frames_from or ("phase" if phase.any() else "repetition")
    if options.takes_echoes_as_frames(both.max() + 1, echo.max() + 1):
        source, echoes = "echo", 0 * echoes
    elif options.asks_for_gating and not options.frames_from:
        source = "both"
    elif phase.any() and repetition.any() and not options.frames_from:
        raise InputError(
            f"it has {phase.max() + 1} cardiac phases and {repetition.max() + 1} repetitions. Say"
            " which are the frames with --frames-from phase, repetition or both"
        )
    frame, other = {
        "phase": (phase, repetition),
        "repetition": (repetition, phase),
        "both": (both, 0 * phase),
        "echo": (echo, both),
    }[source]
    counters = (sets * (other.max() + 1) + other, echoes, slices)
    parts = np.stack([np.unique(values, return_inverse=True)[1] for values in counters], axis=1)
    parts[:, 2] = np.argsort(table["slice"][in_order_through_space(raw, rows)])[parts[:, 2]]
    return Counted(frame, parts, source)
