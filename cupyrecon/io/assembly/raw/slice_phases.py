"""The phases of a raw file's simultaneous slices.

A header gives at most their step in kz, with no unit or sign, and does not say what counts the
steps. So the usual patterns are held against the single-band scans, where there are any.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.io.readers.readouts import Multiband
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import nearest_the_centre, radii

_PERIODS = (2, 3, 4, 5, 6)  # of a cycle, in steps
_CLEARLY_CLOSER, _POOR_FIT = 0.9, 0.8  # a ratio of misfits; a share of the energy
_PROBED_FRAMES = 8
_UNCONFIRMED = (
    "{}, so the phases of the simultaneous slices are assumed: {}. If that is wrong, the slices are"
    " mixed, shifted or out of order. Look at each"
)


def cycle_length(stated: Multiband) -> int:
    """The steps in a cycle of neighbouring slices' phases, in whichever unit makes that whole.
    It is usually the number of slices."""
    if not (step := abs(stated.kz_step)):
        return stated.factor
    apart = abs(np.diff(stated.offsets).mean()) if stated.offsets else 0
    per_mm = (1, 1 / (2 * np.pi), 1e-3, 1e-3 / (2 * np.pi))
    turns = (*(step * apart * unit for unit in per_mm), step, 1 / step, step / (2 * np.pi))
    periods = (n for own in turns for n in (stated.factor, *_PERIODS) if abs(own * n - 1) < 0.02)
    return next(periods, stated.factor)


def _patterns(
    stated: Multiband, counts: Sequence[HostArray], *, are_encodings: bool
) -> Iterator[HostArray]:
    """(slices, *steps' shape), the likeliest first."""
    slices = stated.factor
    if are_encodings:  # by a centred DFT, as partitions are
        middle = slices // 2
        yield (
            -2 * np.pi / slices * np.multiply.outer(np.arange(slices) - middle, counts[0] - middle)
        )
    sign = -1 if stated.kz_step < 0 else 1
    periods = dict.fromkeys((cycle_length(stated), slices, *_PERIODS))
    unshifted = dict.fromkeys((0, slices // 2, (slices - 1) / 2, slices - 1))
    for period, steps, way, origin in itertools.product(periods, counts, (sign, -sign), unshifted):
        turns = np.multiply.outer(np.arange(slices) - origin, steps % period) / period
        yield 2 * np.pi * way * turns


def _comparable(scan: ScanPart) -> tuple[HostArray, HostArray, HostArray]:
    """The scan's (frames, readouts, values), the references' (slices, readouts, values), and which
    readouts both have. Off the grid, all that they share is the centre of k-space."""
    references, frames = scan.auxiliary.single_band, slice(_PROBED_FRAMES)
    if scan.traj is not None:
        centres = [
            own.kspace[0][:, radii(own)[0] <= radii(own)[own.taken].min() + 1e-3]
            for own in references
        ]
        singles = np.array([own.sum(axis=1)[None] for own in centres])
        measured = nearest_the_centre(scan, frames)[0]
        singles = np.broadcast_to(singles, (len(singles), *measured.shape[1:]))
        return measured, singles, np.asarray(scan.taken[frames].any(axis=-1))
    shared = np.all([own.taken[0] for own in references], axis=0)
    measured, singles = (
        np.moveaxis(own * shared, -1, 1).reshape(len(own), shared.shape[-1], -1)
        for own in (scan.kspace[frames], np.concatenate([own.kspace for own in references]))
    )
    return measured, singles, (scan.taken[frames] & shared).any(axis=1)


def _misfits(scan: ScanPart, patterns: Sequence[HostArray]) -> list[float]:
    """What y ≈ Σ a_s · exp(i φ_s) · reference_s leaves of y, with the best a. Lines weigh alike."""
    measured, singles, is_shared = _comparable(scan)
    measured, singles = (np.nan_to_num(own).astype(complex) for own in (measured, singles))
    sizes = squared(singles).sum(axis=(0, 2))
    weights = is_shared / np.where(sizes, sizes, np.inf)
    if not (energy := (weights * squared(measured).sum(axis=-1)).sum()):
        return [1.0] * len(patterns)
    overlaps = np.einsum("srv,frv->sfr", singles.conj(), measured) * weights
    grams, misfits = np.einsum("srv,trv->str", singles.conj(), singles), []
    for pattern in patterns:
        phases = pattern.reshape(*pattern.shape[:2], -1)[:, :_PROBED_FRAMES]
        waves = np.broadcast_to(np.exp(1j * phases), overlaps.shape)
        target = (waves.conj() * overlaps).sum(axis=(1, 2))
        gram = np.einsum("sfr,tfr,str->st", waves.conj() * weights, waves, grams)
        explained = target.conj() @ np.linalg.lstsq(gram, target, rcond=None)[0]
        misfits.append(float(1 - explained.real / energy))
    return misfits


def with_slice_phases(
    scan: ScanPart,
    stated: Multiband,
    counts: Sequence[HostArray],
    *,
    are_encodings: bool,
    is_asked_for: bool,
) -> ScanPart:
    """`counts` are the ways to count each readout's step, the usual one first. Each broadcasts to
    the scan's mask. `is_asked_for`: the user has said that the pattern is the usual one."""
    patterns = _patterns(stated, counts, are_encodings=are_encodings)
    period = cycle_length(stated)
    assumed = f"each turns by 1/{period} of a cycle more than the last, from readout to readout"
    assumed = "the partition counter gives their Fourier encoding" if are_encodings else assumed
    if not scan.auxiliary.single_band:
        scan = scan.with_physics(slice_phases=next(patterns))
        cause = "the file has no single-band reference to check them by"
        return scan if is_asked_for else scan.warned(_UNCONFIRMED.format(cause, assumed))
    tried = list(patterns)
    *misfits, without = _misfits(scan, [*tried, 0 * tried[0]])
    if min(misfits) > _POOR_FIT or without < _CLEARLY_CLOSER * min(misfits):
        if without < _POOR_FIT and not (stated.kz_step or is_asked_for):
            return scan.with_physics(slice_phases=0 * tried[0])
        cause = "no usual pattern makes the scan from its single-band reference"
        scan = scan.with_physics(slice_phases=tried[0])
        return scan.warned(_UNCONFIRMED.format(cause, assumed))
    chosen = next(
        n for n, own in enumerate(misfits) if _CLEARLY_CLOSER * own <= min(misfits) + 1e-6
    )
    return scan.with_physics(slice_phases=tried[chosen])
