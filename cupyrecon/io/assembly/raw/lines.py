"""Whether a scan that is said to be Cartesian is so, and has its lines numbered."""

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.compat.recipes import Recipe
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.raw.counters import IMAGE_COUNTERS
from cupyrecon.io.assembly.raw.probes import (
    commonest,
    first_of_each_line,
    groups_by,
    middle_partition,
    part_with_data,
    spread,
)
from cupyrecon.io.assembly.raw.radial import likeliest_scheme
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import RawFile
from cupyrecon.mri.peak import all_cross_centre, powers_of, usual_offset
from cupyrecon.mri.readouts import ranks_within

_FEWEST, _PROBED = 8, 128  # readouts


def require_cartesian(raw: RawFile, recipe: Recipe) -> None:
    """Of Cartesian lines only a few cross the centre. Every spoke or spiral does."""
    rows = part_with_data(raw, raw.image_rows)
    lines = first_of_each_line(raw.table, rows)
    rows = spread(middle_partition(raw.table, lines if len(lines) > 1 else rows), _PROBED)
    if all_cross_centre(powers_of(commonest(raw, rows).data, 1)):
        raise InputError(
            "the header calls this scan Cartesian, but every readout crosses the centre of k-space,"
            f" as spokes and spirals do. Give --traj FILE or --seq FILE; or for spokes, --traj"
            f" {likeliest_scheme(raw, recipe)}. --traj cartesian reads it as the header says"
        )


def _are_in_order(raw: RawFile, rows: HostArray) -> bool:
    """Whether one image's readouts rise to one peak, in their middle."""
    energies = powers_of(commonest(raw, rows).data, 1).sum(axis=1)
    strongest = np.argsort(energies)[-4:]
    is_central = np.abs(strongest - len(rows) // 2).max() <= usual_offset(len(rows))
    return bool(is_central and energies.max() > 10 * np.median(energies))


def with_frames_of(raw: RawFile, lines: int) -> RawFile:
    """With each image's readouts, in the order they were taken, cut into frames of so many."""
    rows = raw.image_rows
    frame = ranks_within(groups_by(raw.table, rows, *IMAGE_COUNTERS, "partition")) // lines
    return raw.with_columns(
        rows, repetition=raw.table["repetition"][rows] * (frame.max() + 1) + frame
    )


def with_numbered_lines(raw: RawFile, options: LoadOptions) -> RawFile:
    """If all lines carry one counter, they are numbered in the order they were taken."""
    table, rows = raw.table, raw.image_rows
    if not options.lines and groups_by(table, rows, "line", "partition").any():
        return raw
    image = groups_by(table, rows, *IMAGE_COUNTERS, "partition")
    counts, lines = np.bincount(image), options.lines or raw.space.encoded[1]
    if not options.lines:
        if lines <= 1 and counts.max() < _FEWEST:
            return raw  # projections
        if counts.max() < 2:
            raise InputError("each of its images has one line only. See --seq and --traj")
        found = f"all {counts.max()} readouts of an image have the same phase-encoding counter"
        probed = part_with_data(raw, rows)
        probed = probed[groups_by(table, probed, *IMAGE_COUNTERS) == 0]
        if (counts != (lines or counts[0])).any() or not _are_in_order(raw, probed):
            raise InputError(
                f"{found}. Say where they lie with --seq or --traj; or if they were taken line by"
                " line, give the lines of a frame with --lines"
            )
        raw = raw.mended(
            f"{found}, so the lines are numbered in the order they were acquired. If that is"
            " wrong, give the lines of a frame with --lines, or give --seq or --traj"
        )
    lines = lines or int(counts[0])
    raw = with_frames_of(raw, lines).with_columns(rows, line=ranks_within(image) % lines)
    return raw.with_space(centres=(None, lines // 2, raw.space.centres[2]))
