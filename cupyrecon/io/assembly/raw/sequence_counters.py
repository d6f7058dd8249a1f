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
    """Columns of the readout table, with a value for each of the sequence's readouts."""

    kind: HostArray
    columns: dict[str, HostArray]
    labelled: set[str]  # the columns that labels give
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


def _lines(landmarks: HostArray) -> tuple[HostArray, bool]:
    """From each readout's first, middle and last point, (3, readouts, 3): a number that is the
    same for those in the same place; and whether they are Cartesian lines."""
    first, _, last = landmarks
    across = np.abs(last - first).max(axis=0) < _SAME_PLACE
    is_cartesian = bool(across.sum() == 2)
    places = first[:, across] if is_cartesian else np.hstack(list(landmarks))
    # The offset keeps whole and half steps clear of where the rounding turns.
    return _numbered(np.rint(places / _SAME_PLACE + 0.3)), is_cartesian


def _repetitions(place: HostArray, *, is_cartesian: bool) -> tuple[HostArray, str | None]:
    """Frames, if every `place` is taken equally often; and any doubt."""
    repeats = np.bincount(place)
    if repeats.min() == repeats.max():  # even if they are averages, nothing is lost
        return ranks_within(place), None
    if not is_cartesian or len(place) <= 1.5 * len(repeats):
        return 0 * place, None
    return 0 * place, (
        "the Pulseq sequence acquires some lines more often than others, and has no label for"
        " frames, so repeated lines are averaged. If they belong to different frames, give the"
        " number of lines in a frame with --lines"
    )


def counters_of(sequence: PulseSequence, lengths: HostArray, fov: float) -> SequenceCounters:
    """`lengths` are those of its readouts, and `fov` is in mm."""
    ends = np.cumsum(lengths)
    landmarks = sequence.points[[ends - lengths, ends - lengths // 2 - 1, ends - 1], :] * fov / 1000
    kind = _kinds(sequence, np.linalg.norm(np.ptp(landmarks, axis=0), axis=1) > _SAME_PLACE)
    labels = {name: sequence.labels.get(label, 0 * lengths) for name, label in _LABELS.items()}
    columns = {name: values - values.min() for name, values in labels.items()}
    labelled, doubt = {name for name, values in columns.items() if values.any()}, None
    if not (kind & IMAGE).any():
        return SequenceCounters(kind, columns, labelled, doubt)
    taken, line = kind & (IMAGE | CALIBRATION) > 0, 0 * lengths
    line[taken], is_cartesian = _lines(landmarks[:, taken])
    if not np.isin(line[kind == CALIBRATION], line[kind & IMAGE > 0]).any():
        kind[taken] |= IMAGE  # the reference lines are embedded
    if "echo" not in labelled:
        columns["echo"][taken] = _echoes(sequence, taken, line[taken], is_cartesian=is_cartesian)
    if "slice" not in labelled:
        heights, frequencies = sequence.height[taken].round(2), sequence.frequency[taken].round()
        columns["slice"][taken] = _numbered(heights, frequencies)
    if not labelled & {"phase", "repetition", "average"}:
        images = kind & IMAGE > 0
        place = _numbered(line[images], *(columns[n][images] for n in ("slice", "echo", "set")))
        columns["repetition"][images], doubt = _repetitions(place, is_cartesian=is_cartesian)
    return SequenceCounters(kind, columns, labelled, doubt)
