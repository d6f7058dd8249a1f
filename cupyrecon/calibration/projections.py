"""How far the body reaches, from single spokes.

A spoke is the transform of a projection of the body. If it is oversampled, it shows what lies
outside the field of view. Each is judged alone, so motion and delays do not mislead.
"""

import functools
import math

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.mri.noise import noise_and_detail
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import along_readout, as_readouts

_ALONG_EACH_AXIS, _SPREAD, _SAMPLES = 4, 8, 128  # spokes, and samples of each
# Between samples, in cycles per field of view. Denser ones are thinned out to the first.
_SPACING, _WIDEST_SPACING = 0.45, 0.85
_RIDGE = 1e-4  # lets through at most a quarter of this share of what does lie inside
_OUTSIDE_SHARE = 3e-4  # of a spoke's energy
_ABOVE_NOISE = 3.0
_FEWEST_SPOKES = 2


def is_oversampled(scan: ScanPart) -> bool:
    """Whether, near the centre, a readout's samples lie closer than the field of view needs."""
    traj, axis = np.asarray(scan.traj)[:1], along_readout(scan)
    steps = np.linalg.norm(np.diff(traj, axis=axis), axis=-1)
    radius = np.linalg.norm(np.delete(traj, 0, axis), axis=-1)
    central = steps[(steps > 0) & (radius <= radius.max(initial=0) / 4)]
    return bool(central.size and np.median(central) <= _WIDEST_SPACING)


def _telling_readouts(traj: HostArray) -> HostArray:
    """Of (readouts, samples, ndim): those that run most nearly along each axis, and some others."""
    chords = traj[:, traj.shape[1] // 2] - traj[:, 0]
    alignment = np.abs(chords) / np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-9)
    aligned = np.argsort(-alignment, axis=0, kind="stable")[:_ALONG_EACH_AXIS]
    return np.union1d(aligned, (np.arange(_SPREAD) * math.sqrt(2) % 1 * len(traj)).astype(int))


def _middle_of_spoke(points: HostArray) -> HostArray | None:
    """Which of a readout's `points` to judge it by; None unless it is a spoke."""
    steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1)
    travelled = np.cumsum(steps)
    is_straight = travelled[-1] < 1.02 * np.linalg.norm(points[-1] - points[0])
    if len(points) < 2 or not is_straight:
        return None
    spaced = np.unique(travelled // _SPACING, return_index=True)[1]
    return spaced[np.argsort(squared(points[spaced]).sum(axis=1), kind="stable")[:_SAMPLES]]


class Projections:
    """Some of an oversampled scan's spokes. It is false if the scan has none."""

    def __init__(self, scan: ScanPart) -> None:
        self._scan, scan = scan, as_readouts(scan)
        traj, (frames, spokes) = np.asarray(scan.traj), np.nonzero(scan.taken.any(axis=-1))
        chosen = _telling_readouts(traj[frames, spokes])
        self._spokes: list[tuple[HostArray, HostArray]] = []
        for frame, spoke in zip(frames[chosen], spokes[chosen], strict=True):
            taken = np.flatnonzero(scan.taken[frame, spoke])
            if (middle := _middle_of_spoke(traj[frame, spoke, taken])) is not None:
                samples = scan.kspace[frame, :, spoke][:, taken[middle]].astype(complex) * scan.gain
                self._spokes.append((traj[frame, spoke, taken[middle]], samples.T))

    def __bool__(self) -> bool:
        return len(self._spokes) >= _FEWEST_SPOKES

    @functools.cached_property
    def _noise(self) -> float:
        return noise_and_detail(self._scan)[0]

    def fit_in(self, field: float) -> bool:
        """Whether an image within this multiple of the field of view can explain them.

        Samples of such an image have the covariance G = Π sinc(field · Δk). The part of y that lies
        in G's null space, ridge · (G + ridge)⁻¹ y, is noise or comes from outside.
        """
        unexplained = 0
        for points, samples in self._spokes:
            scaled = (field + 0.03) * points.T  # with room for the edge pixels
            covariance = math.prod(np.sinc(np.subtract.outer(k, k)) for k in scaled)
            shifted = covariance / _RIDGE + np.eye(len(points))
            outside = squared(
                np.linalg.solve(shifted, np.hstack([samples.real, samples.imag]))
            ).sum()
            if outside > _OUTSIDE_SHARE * squared(samples).sum():
                to_outside = np.linalg.inv(shifted)
                of_noise = self._noise**2 * samples.shape[1] * squared(to_outside).sum()
                unexplained += outside > _ABOVE_NOISE * of_noise
        return unexplained < _FEWEST_SPOKES
