"""A Pulseq sequence's counters: its labels, or else what its pulses and gradients show."""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers.pulseq import PulseSequence
from cupyrecon.io.readers.readouts import CALIBRATION, IMAGE, NOISE
from cupyrecon.mri.readouts import ranks_within

_LABELS = {
    "slice": "SLC",
    "echo": "ECO",
    "set": "SET",
    "phase": "PHS",
    "repetition": "REP",
    "average": "AVG",
}
_SAME_PLACE = 0.25  # cycles per field of view


@dataclass(frozen=True)
class SequenceCounters:
    columns: dict[str, HostArray]  # of the readout table, for each of the sequence's readouts
    labelled: set[str]
    doubt: str | None


def _kinds(sequence: PulseSequence, moves: HostArray) -> HostArray:
    def flagged(label: str) -> HostArray:
        return np.asarray(sequence.labels.get(label, np.zeros(len(moves))) != 0)

    kinds = IMAGE * (~flagged("REF") | flagged("IMA")) + CALIBRATION * flagged("REF")
    kinds = np.where(flagged("NAV") | ~moves, 0, kinds)
    return np.where(flagged("NOISE") | (sequence.excitation < 0), NOISE, kinds)


def _numbered(*columns: HostArray) -> HostArray:
    """For each row, the number of its combination of values."""
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def _echoes(
    sequence: PulseSequence, taken: HostArray, line: HostArray, *, is_cartesian: bool
) -> HostArray:
    """Readouts after one pulse are echoes, unless they are different lines of one image."""
    pulse = sequence.excitation[taken]
    if is_cartesian and len(np.unique(_numbered(pulse, line))) > len(np.unique(pulse)):
        trains = _numbered(pulse, sequence.refocusings[taken])
        lines_in_train = np.bincount(
            trains[np.unique(_numbered(trains, line), return_index=True)[1]]
        )
        if lines_in_train.max() > 1:
            raise InputError("this is an EPI (echo-planar) sequence, which is not supported")
        return ranks_within(_numbered(pulse, line))
    return ranks_within(pulse)


def counters_of(sequence: PulseSequence, lengths: HostArray, fov: float) -> SequenceCounters:
    """`lengths` are those of its readouts, and `fov` is in mm."""
    ends = np.cumsum(lengths)
    first, middle, last = (
        sequence.points[at] * fov / 1000
        for at in (ends - lengths, ends - lengths // 2 - 1, ends - 1)
    )
    moves = np.maximum(*(np.linalg.norm(at - first, axis=1) for at in (middle, last))) > _SAME_PLACE
    columns = {name: sequence.labels.get(label, 0 * lengths) for name, label in _LABELS.items()}
    labelled = {name for name, values in columns.items() if np.ptp(values)}
    columns = {name: values - values.min() for name, values in columns.items()}
    columns["kind"] = _kinds(sequence, moves)
    if not (taken := columns["kind"] & (IMAGE | CALIBRATION) > 0).any():
        return SequenceCounters(columns, labelled, None)
    across = np.abs(last - first)[taken].max(axis=0) < _SAME_PLACE
    is_cartesian = bool(across.sum() == 2)
    places = first[taken][:, across] if is_cartesian else np.hstack([first, middle, last])[taken]
    line = _numbered(np.rint(places / _SAME_PLACE + 0.3))
    if "echo" not in labelled:
        columns["echo"][taken] = _echoes(sequence, taken, line, is_cartesian=is_cartesian)
    if "slice" not in labelled:
        columns["slice"][taken] = _numbered(
            sequence.height[taken].round(2), sequence.frequency[taken].round()
        )
    is_image = columns["kind"][taken] & IMAGE > 0
    if not np.isin(line[~is_image], line[is_image]).any():  # the reference lines are embedded
        columns["kind"][taken] |= IMAGE
    line, taken = line[columns["kind"][taken] & IMAGE > 0], columns["kind"] & IMAGE > 0
    doubt = None
    if not labelled & {"phase", "repetition", "average"}:
        place = _numbered(line, *(columns[name][taken] for name in ("slice", "echo", "set")))
        repeats = np.bincount(place)
        if repeats.min() == repeats.max():  # all is taken again and again: frames lose nothing
            columns["repetition"][taken] = ranks_within(place)
        elif is_cartesian and len(place) > 1.5 * len(repeats):
            doubt = (
                "the sequence takes some lines more often than others, with no label for frames,"
                " so they are averaged. If they are frames, give the lines of one with --lines"
            )
    return SequenceCounters(columns, labelled, doubt)
