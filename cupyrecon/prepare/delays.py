"""Gradient delays of radial scans, and the phase that eddy currents add with them.

Two spokes must agree where they cross. The delays are those that make them do so: the idea of
RING (Rosenzweig, Holme and Uecker, 2019).
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.errors import InputError
from cupyrecon.mri.noise import noise_and_detail
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import as_readouts

log = logging.getLogger("cupyrecon")

_MOST_PAIRS, _FEWEST_PAIRS = 200, 3
_LONGEST_DELAY = 4.0  # samples
_CENTRAL_SAMPLES = 64  # on each side of a crossing, to interpolate between
_FIT_STEPS = 12
# Unasked, a correction is made only if it is too large to be chance, and matters.
_FEWEST_PAIRS_UNASKED = 8
_CLEAR_GAIN = 0.75  # the disagreement that is left, over what there was
_LEAST_DISAGREEMENT = 0.01  # of the signal at the crossings
_ABOVE_NOISE = 2.0  # times the squared disagreement that noise alone gives


@dataclass(frozen=True)
class _Correction:
    """A spoke whose samples are one `step` apart moves by delays · step, and turns by the angle
    phase · step / |step|."""

    values: HostArray  # delays xx, yy and xy in samples, then the phase along x and y in radians

    @property
    def delays(self) -> HostArray:
        return self.values[[[0, 2], [2, 1]]]

    def turns(self, steps: HostArray) -> HostArray:
        directions = steps / np.maximum(np.linalg.norm(steps, axis=-1, keepdims=True), 1e-30)
        return np.asarray(np.exp(1j * directions @ self.values[3:]))


def _waves(places: HostArray, count: int) -> HostArray:
    """exp(−2πi · place · n / count), for n from −(count // 2) on. Products cost less than exp."""
    factors = np.repeat(np.exp(-2j * np.pi * places / count)[..., None], count, axis=-1)
    factors[..., 0] = np.exp(2j * np.pi * places * (count // 2) / count)
    return np.cumprod(factors, axis=-1, out=factors)


class _Crossings:
    """Pairs of spokes, (pairs, 2, coils, samples). Sample i of one lies at start + i · step."""

    def __init__(self, spokes: HostArray, starts: HostArray, steps: HostArray) -> None:
        self._peak = np.abs(spokes).max()
        self._profiles = np.fft.fftshift(np.fft.ifft(spokes / self._peak), -1).astype(complex)
        self._starts, self._steps = starts, steps
        self._solve = np.linalg.inv(np.stack([steps[:, 0], -steps[:, 1]], axis=-1))

    def _values(self, correction: _Correction) -> HostArray:
        """Where the spokes cross: (pairs, 2, coils)."""
        moved = self._starts + self._steps @ correction.delays
        places = np.einsum("pij,pj->pi", self._solve, moved[:, 1] - moved[:, 0])
        values = (self._profiles @ _waves(places, self._profiles.shape[-1])[..., None])[..., 0]
        return np.asarray(values * correction.turns(self._steps)[..., None])

    def deviation(self) -> float:
        """Of the noise in one sample, if that alone made the uncorrected spokes differ."""
        values = self._values(_Correction(np.zeros(5)))
        return float(self._peak * np.sqrt(squared(values[:, 0] - values[:, 1]).mean() / 2))

    def disagreement(self, correction: _Correction) -> HostArray:
        """The real and imaginary differences at all crossings, over the signal's norm there."""
        values = self._values(correction)
        gaps = (values[:, 0] - values[:, 1]) / np.linalg.norm(values)
        return np.concatenate([gaps.real.ravel(), gaps.imag.ravel()])

    def size(self, correction: _Correction) -> float:
        """The mean difference over the signal's RMS. A few spoilt pairs sway it little."""
        gaps = self.disagreement(correction)
        return float(np.abs(gaps).sum() / np.sqrt(len(gaps)))

    # SciPy's optimisers take longer to import than this does to run.
    def fitted(self, unknowns: int) -> _Correction:
        """By Gauss-Newton steps in the first `unknowns` values, from the best delay for both axes.

        The loss is √(1 + (difference / 0.001)²), so that pairs spoilt by motion count for less.
        """
        tried = np.arange(-_LONGEST_DELAY, _LONGEST_DELAY, 0.25)
        values = min((_Correction(np.array([d, d, 0, 0, 0])) for d in tried), key=self.size).values
        for _ in range(_FIT_STEPS):
            gaps, nudges = self.disagreement(_Correction(values)), 1e-5 * np.eye(5)[:unknowns]
            slopes = np.stack(
                [self.disagreement(_Correction(values + n)) - gaps for n in nudges], 1
            )
            trust = (1 + squared(gaps / 1e-3)) ** -0.25
            step = np.linalg.lstsq(slopes * trust[:, None], -gaps * trust, rcond=1e-6)[0] @ nudges
            values = values + step / max(1, 2 * np.abs(step).max())
            if np.abs(step).max() < 1e-4:
                break
        return _Correction(values)


def _crossing_pairs(
    angles: HostArray, phases: HostArray, frames: HostArray
) -> list[tuple[int, int]]:
    """A spoke's partner is near in time, as the object changes, and as square to it as can be.

    It lies in the same one of the `frames` if it can, since contrast may jump between them. It has
    the same slice `phases`, (spokes, slices), or else the two would not agree.
    """
    pairs, every = [], np.arange(len(angles))
    for first in range(0, len(angles), len(angles) // _MOST_PAIRS + 1):
        near = np.arange(max(0, first - 8), min(len(angles), first + 9))
        in_frame = frames == frames[first]
        for others in (near[in_frame[near]], every[in_frame], near, every):
            is_alike = np.abs(np.sin((phases[others] - phases[first]) / 2)).max(axis=1) < 1e-3
            squareness = np.abs(np.sin(angles[others] - angles[first])) * is_alike
            if squareness.max() > 0.5:
                pairs.append((first, int(others[squareness.argmax()])))
                break
    return pairs


def _per_pixel(scan: ScanPart) -> list[HostArray]:
    """Each component of the trajectory, in cycles per pixel."""
    traj = np.asarray(scan.traj)
    return [traj[..., axis].astype(float) / size for axis, size in enumerate(scan.grid)]


def _spoke_steps(scan: ScanPart) -> HostArray | None:
    """The step between each spoke's samples, in cycles per pixel; None if they are no spokes."""
    if len(scan.grid) != 2:
        return None
    length, steps = scan.taken.shape[2], []
    counts = np.maximum(length - 1 - scan.taken[..., ::-1].argmax(axis=-1, keepdims=True), 1)
    for along in _per_pixel(scan):
        first, last = along[..., :1], np.take_along_axis(along, np.minimum(counts, length - 1), 2)
        steps.append((last - first) / counts)
        if (np.abs(first + steps[-1] * np.arange(length) - along) > 1e-3).any(where=scan.taken):
            return None
    return np.concatenate(steps, axis=-1)


def _measured(scan: ScanPart, steps: HostArray) -> _Correction | None:
    """The correction; unless it was not asked for, and does not clearly help."""
    asked, length = scan.options.correct_delays, scan.taken.shape[2]
    down, across = _per_pixel(scan)
    centre = int(np.median((down**2 + across**2).argmin(axis=-1)[scan.taken.any(axis=-1)]))
    window = slice(max(0, centre - _CENTRAL_SAMPLES), centre + _CENTRAL_SAMPLES)
    if not scan.options.recipe.fits_delays_near_centre:
        window = slice(0, length)
    frame, spoke = np.nonzero(scan.taken[..., window].all(axis=-1) & steps.any(axis=-1))
    phases = (
        np.zeros((1, 1, 1, 1)) if scan.physics.slice_phases is None else scan.physics.slice_phases
    )
    phases = np.broadcast_to(phases, (len(phases), *scan.taken.shape))[:, frame, spoke, centre]
    frames = frame if scan.options.recipe.pairs_spokes_within_frames else np.zeros_like(frame)
    pairs = _crossing_pairs(np.arctan2(*steps[frame, spoke].T), phases.T, frames)
    if asked and len(pairs) < _FEWEST_PAIRS:
        raise InputError("delay correction needs at least three pairs of spokes that cross")
    # Spokes that start at the centre have no samples behind it to interpolate between.
    if not asked and (len(pairs) < _FEWEST_PAIRS_UNASKED or min(centre, length - centre) < 8):
        return None
    frame, spoke = frame[pairs], spoke[pairs]
    crossings = _Crossings(
        scan.kspace[frame, :, spoke, window],
        np.asarray(scan.traj)[frame, spoke, window.start] / scan.grid,
        steps[frame, spoke],
    )
    before = crossings.size(_Correction(np.zeros(5)))
    if not asked and before < _LEAST_DISAGREEMENT:
        return None
    with_phase = scan.options.recipe.corrects_eddy_phase and len(pairs) >= _FEWEST_PAIRS_UNASKED
    correction = crossings.fitted(5 if with_phase else 3)
    log.debug(
        "spokes disagree by %.3g, and by %.3g once corrected", before, crossings.size(correction)
    )
    if asked:
        return correction
    if crossings.size(correction) >= _CLEAR_GAIN * before:
        return None
    # A faint object leaves only noise at the crossings, and some fit always lowers that.
    if scan.options.recipe.confirms_delays:
        variance = (crossings.deviation() * scan.gain) ** 2
        return correction if variance > _ABOVE_NOISE * noise_and_detail(scan)[0] ** 2 else None
    return correction


def correct_delays(scan: ScanPart) -> ScanPart:
    """With the trajectory moved by the gradient delays, and the eddy currents' phase taken off."""
    asked = scan.options.correct_delays
    if asked and scan.traj is None:
        raise InputError("--correct-delays is for scans with a trajectory")
    is_wanted = scan.options.recipe.corrects_delays_unasked if asked is None else asked
    if scan.traj is None or not is_wanted or "correct_delays" in scan.stage.applied:
        return scan
    spokes = as_readouts(scan)
    steps = _spoke_steps(spokes)
    if steps is None and asked:
        raise InputError("delay correction needs straight, evenly sampled spokes in two dimensions")
    if steps is None or (correction := _measured(spokes, steps)) is None:
        return scan
    log.info(
        "gradient delays, in samples: xx %.2f, yy %.2f, xy %.2f; phase, in radians: x %.2f, y %.2f",
        *correction.values,
    )
    turns = correction.turns(steps).astype(np.promote_types(spokes.kspace.dtype, np.complex64))
    return replace(
        spokes.having_applied("correct_delays"),
        kspace=spokes.kspace * turns[:, None, :, None],
        traj=np.asarray(spokes.traj) + (steps @ correction.delays)[:, :, None] * scan.grid,
    )
