"""The physiological waveforms of MRD files, which come in short pieces among the readouts."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.physiology import BELT, ECG, PULSE

MRD_KINDS = {0: ECG, 1: PULSE, 2: BELT}  # by waveform_id
_MOST_TRIGGERED = 0.2  # the share of a trigger channel's samples that are not 0


@dataclass(frozen=True)
class Recording:
    """Each sample was taken `seconds` after the time stamp in `ticks`."""

    kind: str
    ticks: HostArray
    seconds: HostArray
    channels: HostArray  # (channels, samples)
    is_triggered: HostArray  # for each sample


@dataclass(frozen=True)
class Piece:
    waveform_id: int
    time_stamp: int
    sample_time_us: float
    channels: HostArray


def _joined(kind: str, pieces: list[Piece]) -> Recording:
    """Converters put the scanner's triggers in a last channel of their own."""
    pieces = [piece for piece in pieces if len(piece.channels) == len(pieces[0].channels)]
    channels = np.concatenate([piece.channels for piece in pieces], axis=1)
    has_triggers = len(channels) > 1 and np.mean(channels[-1] != 0) < _MOST_TRIGGERED
    lengths = [piece.channels.shape[1] for piece in pieces]
    offsets = [np.arange(n) * p.sample_time_us / 1e6 for p, n in zip(pieces, lengths, strict=True)]
    return Recording(
        kind,
        np.repeat([piece.time_stamp for piece in pieces], lengths),
        np.concatenate(offsets),
        channels[:-1] if has_triggers else channels,
        (channels[-1] != 0) & has_triggers,
    )


def recordings_of(pieces: Iterable[Piece]) -> list[Recording]:
    usable = [piece for piece in pieces if piece.channels.size and 0 < piece.sample_time_us < 1e7]
    by_kind = {k: [p for p in usable if p.waveform_id == n] for n, k in MRD_KINDS.items()}
    return [_joined(kind, own) for kind, own in by_kind.items() if own]
