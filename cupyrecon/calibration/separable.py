"""Whether a scan of simultaneous slices can tell them apart without their coil maps."""

import itertools

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import frequencies

_CENTRE = 6.0  # cycles per field of view, which coil maps are made of
_MOST_ALIKE = 0.9


def _likeness(scan: ScanPart, between: HostArray) -> float:
    """Of two slices whose phases differ by `between`: the largest share of one that shows in the
    other as a shifted copy, over all frames. Off the grid, such a copy has no shift."""
    is_central = scan.taken & (sum(k**2 for k in frequencies(scan)) <= _CENTRE**2)
    waves = is_central * np.exp(1j * between)
    spread = np.fft.fftn(waves.sum(axis=0)) if scan.traj is None else waves.sum()
    return float(np.abs(spread).max() / max(1, is_central.sum()))


def require_separable(scan: ScanPart) -> None:
    """Otherwise any split of their sum fits the samples."""
    pairs = itertools.combinations(np.asarray(scan.physics.slice_phases), 2)
    if any(_likeness(scan, first - second) > _MOST_ALIKE for first, second in pairs):
        remedy = "Give each slice's maps with --sens, or a raw file with a single-band reference"
        raise InputError(
            "these simultaneous slices can be told apart only by their coils, since each line has"
            " the same slice phases whenever it is taken. "
            + (remedy if scan.kspace.shape[1] > 1 else "That takes more than one coil")
        )
