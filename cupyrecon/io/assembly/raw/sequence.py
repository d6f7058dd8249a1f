"""A scan of a Pulseq sequence. The scanner's header is a dummy, and the sequence says it all."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.raw.sequence_counters import SequenceCounters, counters_of
from cupyrecon.io.assembly.raw.trajectory import has_trajectory
from cupyrecon.io.options import NO_SEQUENCE, LoadOptions
from cupyrecon.io.readers.formats import reading
from cupyrecon.io.readers.pulseq import PulseSequence, read_sequence
from cupyrecon.io.readers.pulseq_text import read_sections, readout_lengths
from cupyrecon.io.readers.readouts import CALIBRATION, IMAGE, NOISE, RawFile
from cupyrecon.mri.placement import SETTINGS

_LONGEST_UNSPLIT = 1000  # samples. Scanners store a longer readout in pieces
_UNORIENTED = "a sequence's axes are its own, so the image is not oriented in the patient"


@dataclass(frozen=True)
class _Match:
    rows: HostArray  # of the file, that the sequence made
    readout: HostArray  # for each: which of the sequence's it is, or is a piece of
    starts: HostArray  # and where its samples start among the sequence's


def _matched(raw: RawFile, lengths: HostArray) -> _Match:
    table, ends = raw.table, np.cumsum(lengths)
    for rows in (np.arange(len(table)), np.flatnonzero(table["kind"] != NOISE), raw.image_rows):
        samples = table["samples"][rows]
        runs, spare = divmod(int(samples.sum()), int(ends[-1]))
        # A scanner that plays the sequence several times counts them.
        counted = [len(np.unique(table[name][rows])) for name in ("repetition", "average")]
        if spare or runs not in (1, *counted, counted[0] * counted[1]) or not runs:
            continue
        starts = (np.cumsum(samples) - samples) % ends[-1]
        readout = np.searchsorted(ends, starts, "right")
        may_be_piece = (lengths[readout] > _LONGEST_UNSPLIT) & (starts + samples <= ends[readout])
        if (may_be_piece | (samples == lengths[readout])).all():
            return _Match(rows, readout, starts)
    raise InputError(
        f"it has {len(lengths)} readouts of up to {lengths.max()} samples, but the scan has"
        f" {len(table)} of up to {table['samples'].max(initial=0)}. Name the scan's own sequence"
        f" with --seq, or pass --seq {NO_SEQUENCE}"
    )


def _encoded_axes(
    points: HostArray, lengths: HostArray, fov: HostArray, is_image: HostArray
) -> list[int]:
    """The axes that the sequence encodes, in the image's order: a Cartesian readout first."""
    starts = np.cumsum(lengths) - lengths
    high, low = (f.reduceat(points, starts)[is_image] for f in (np.maximum, np.minimum))
    along, overall = (high - low).max(axis=0), high.max(axis=0) - low.min(axis=0)
    is_read = along > 0.01 * along.max()
    is_used = is_read | (overall * np.where(fov, fov, fov.max()) / 1000 > 0.5)
    if is_used.sum() < 2:
        raise InputError("the sequence encodes fewer than two axes, and so no image")
    return sorted(np.flatnonzero(is_used).tolist(), key=lambda axis: not is_read[axis])


def _unoriented(raw: RawFile) -> RawFile:
    """Without what the scanner's dummy protocol says."""
    header = raw.header
    protocol = {k: v for k, v in header.protocol.items() if k not in SETTINGS}
    raw = replace(raw, header=replace(header, protocol=protocol, echo_times=(), listed={}, venc=()))
    raw = raw.with_space(encoded=(0, 0, 0), recon=(0, 0, 0), encoded_fov=raw.space.recon_fov)
    return raw.with_columns(slice(None), directions=0, position=0, dwell=0).corrected(_UNORIENTED)


def _with_geometry(
    raw: RawFile, fov: HostArray, sequence: PulseSequence, readout: HostArray
) -> RawFile:
    """`readout` is that of each image row."""
    rows, heights = raw.image_rows, sequence.height[readout]
    if len(levels := np.unique(heights.round(2))) > 1:
        fov[2] = min(fov[2] or np.inf, np.diff(levels).min())  # it may be that of all slices
    echoes, firsts = np.unique(raw.table["echo"][rows], return_index=True)
    times = 1000 * sequence.echo_seconds[readout[firsts]]
    is_counted = np.array_equal(echoes, np.arange(len(echoes)))
    raw = replace(raw, header=replace(raw.header, echo_times=times.round(3).tolist() * is_counted))
    raw = raw.with_columns(rows, position=np.outer(heights, [0, 0, 1]))
    lengths = tuple(fov.tolist())
    return raw.with_space(encoded_fov=lengths, recon_fov=lengths, trajectory="Pulseq")


def _field_of_view(raw: RawFile, sequence: PulseSequence, options: LoadOptions) -> HostArray:
    """Along the sequence's x, y and z."""
    given, stated = options.fov or (), sequence.fov or raw.space.recon_fov
    fov = np.array((*given, *stated[len(given) :]), float)
    if not fov[:2].all():
        raise InputError("the sequence defines no field of view. Give it with --fov")
    return fov


def _with_counters(raw: RawFile, match: _Match, counters: SequenceCounters) -> RawFile:
    """The file's own counters hold where they vary, and the sequence has no label for them."""
    own = raw.table[match.rows]
    columns = {
        name: values[match.readout]
        for name, values in counters.columns.items()
        if name in counters.labelled or not np.ptp(own[name])
    }
    kind = np.where(own["kind"] & (IMAGE | CALIBRATION), counters.kind[match.readout], own["kind"])
    raw = raw.with_columns(match.rows, kind=kind, line=0, partition=0, reversed=False, **columns)
    if not len(raw.image_rows):
        raise InputError("the sequence takes no image data")
    return raw.warned(counters.doubt) if counters.doubt else raw


def _with_points(raw: RawFile, match: _Match, points: HostArray) -> RawFile:
    starts, samples = np.zeros(len(raw.table), np.int64), raw.table["samples"]
    starts[match.rows] = match.starts

    def points_of(rows: HostArray) -> HostArray:
        places = starts[rows, None] + np.arange(samples[rows[0]])
        return np.asarray(points.take(places, axis=0, mode="clip"))

    ndim = points.shape[-1]
    return raw.with_trajectory(points_of, ndim).with_columns(match.rows, components=ndim)


def _with_sequence(raw: RawFile, path: Path, options: LoadOptions) -> RawFile:
    sections = read_sections(path)
    lengths = readout_lengths(sections)
    match = _matched(raw, lengths)  # before anything is expanded
    sequence = read_sequence(sections, lengths)
    fov = _field_of_view(raw, sequence, options)
    counters = counters_of(sequence, lengths, float(fov.max()))
    raw = _with_counters(_unoriented(raw), match, counters)
    axes = _encoded_axes(sequence.points, lengths, fov, counters.kind & IMAGE > 0)
    readout = match.readout[np.searchsorted(match.rows, raw.image_rows)]
    raw = _with_geometry(raw, fov[[*axes, *({0, 1, 2} - set(axes))]], sequence, readout)
    raw = _with_points(raw, match, sequence.points[:, axes])
    earlier = match.starts - (np.cumsum(lengths) - lengths)[match.readout]
    raw = raw.with_columns(match.rows, dwell=sequence.dwell[match.readout], earlier=earlier)
    names = ", ".join("xyz"[axis] for axis in axes)
    raw = raw.noted(f"sequence {path.name}; the image's axes are its {names}")
    return replace(raw, traj_units=None if options.traj else "1/m")


def with_sequence(raw: RawFile, scan: Path, options: LoadOptions) -> RawFile:
    """With the sequence that is named, or lies beside the `scan`, unless that has a trajectory."""
    path = options.sequence_for(scan)
    is_pulseq = raw.header.is_siemens and "pulseq" in raw.header.sequence_name.lower()
    if path is None and (options.seq or not is_pulseq):
        return raw
    if not len(raw.image_rows) or (not options.seq and has_trajectory(raw)):
        return raw
    if path is not None:
        with reading(path):
            return _with_sequence(raw, path, options)
    if options.traj:
        return replace(_unoriented(raw), traj_units=None if options.shape else "1/m")
    raise InputError(
        "this is a scan of a Pulseq sequence, and only that says what was sampled. Name its file"
        f" with --seq, or put it beside the scan as {scan.stem}.seq"
    )
