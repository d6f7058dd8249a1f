"""A wider grid, for a body that reaches past the field of view of a non-Cartesian scan.

An oversampled readout records what lies outside. A grid that has no room for it can only explain
that signal with streaks.
"""

import functools
import logging
import math
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape, squared
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.noise import noise_and_detail
from cupyrecon.mri.options import WIDEST_FIELD
from cupyrecon.mri.readouts import as_readouts
from cupyrecon.mri.slices import once_for_slice

log = logging.getLogger("cupyrecon")

_FIELDS = (1.15, 1.3, 1.5, 1.75)  # tried in turn, as multiples of the field of view
_MARGIN = 0.05  # only readouts along an axis see the body's full extent
_ALONG_EACH_AXIS, _SPREAD, _SAMPLES = 4, 8, 128  # readouts, and samples of each
_SPACING = 0.45  # cycles per field of view; denser samples are thinned out to this
_RIDGE = 1e-4  # lets through at most a quarter of this share of what does lie inside
_OUTSIDE_SHARE = 3e-4  # of a readout's energy
_ABOVE_NOISE = 3.0
_FEWEST_READOUTS = 2


def _telling_readouts(traj: HostArray) -> HostArray:
    """Of (readouts, samples, ndim): those that run most nearly along each axis, and some others."""
    chords = traj[:, traj.shape[1] // 2] - traj[:, 0]
    alignment = np.abs(chords) / np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-9)
    aligned = np.argsort(-alignment, axis=0, kind="stable")[:_ALONG_EACH_AXIS]
    return np.union1d(aligned, (np.arange(_SPREAD) * math.sqrt(2) % 1 * len(traj)).astype(int))


class _Readouts:
    """The middle of some readouts. Each is judged alone, so motion and delays do not mislead."""

    def __init__(self, scan: Acquisition) -> None:
        self._scan, scan = scan, as_readouts(scan)
        frames, spokes = np.nonzero(scan.taken.any(axis=-1))
        chosen = _telling_readouts(np.asarray(scan.traj)[frames, spokes])
        self._readouts: list[tuple[HostArray, HostArray]] = []
        for frame, spoke in zip(frames[chosen], spokes[chosen], strict=True):
            taken = np.flatnonzero(scan.taken[frame, spoke])
            points = np.asarray(scan.traj)[frame, spoke, taken]
            travelled = np.cumsum(
                np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1)
            )
            if len(taken) < 2 or np.median(np.diff(travelled)) > 1 / _FIELDS[0]:
                continue  # not oversampled, so it cannot tell outside from inside
            spaced = np.unique(travelled // _SPACING, return_index=True)[1]
            from_centre = np.abs(
                travelled[spaced] - travelled[squared(points).sum(axis=1).argmin()]
            )
            kept = spaced[np.argsort(from_centre, kind="stable")[:_SAMPLES]]
            samples = scan.kspace[frame, :, spoke][:, taken[kept]].astype(complex) * scan.gain
            self._readouts.append((points[kept], samples.T))

    @functools.cached_property
    def _noise(self) -> float:
        return noise_and_detail(self._scan)[0]

    def fit_in(self, fields: HostArray) -> bool:
        """Whether an image within these multiples of the field of view can explain them.

        Samples of such an image have the covariance G = Π sinc(field · Δk). The part of y that lies
        in G's null space, ridge · (G + ridge)⁻¹ y, is noise or comes from outside.
        """
        unexplained = 0
        for points, samples in self._readouts:
            apart = (fields + 0.03) * (points[:, None] - points)  # with room for the edge pixels
            shifted = np.sinc(apart).prod(axis=-1) + _RIDGE * np.eye(len(points))
            to_outside = _RIDGE * np.linalg.inv(shifted)
            outside = squared(to_outside @ samples).sum()
            if outside > _OUTSIDE_SHARE * squared(samples).sum():
                of_noise = self._noise**2 * samples.shape[1] * squared(to_outside).sum()
                unexplained += outside > _ABOVE_NOISE * of_noise
        return unexplained < _FEWEST_READOUTS


def _needed_fields(scan: Acquisition) -> HostArray:
    traj, nominal = np.asarray(scan.traj).reshape(-1, len(scan.grid)), np.ones(len(scan.grid))
    # Along the partitions of a stack, a wider grid could not tell outside from inside.
    off_grid = np.abs(traj - np.rint(traj)).max(axis=0) > 1e-3
    if scan.options.widen:
        return np.where(off_grid, scan.options.widen, 1)
    readouts = _Readouts(scan)
    if readouts.fit_in(nominal):
        return nominal
    field = next((f for f in _FIELDS if readouts.fit_in(f * nominal)), WIDEST_FIELD)
    return np.where(off_grid, min(field + _MARGIN, WIDEST_FIELD), 1)


def on_wider_grid(scan: Acquisition, wide: Shape) -> Acquisition:
    """The same scan with more pixels of the same size, which are cropped off in the end."""
    return replace(
        scan,
        kspace=scan.kspace * math.sqrt(math.prod(scan.grid) / math.prod(wide)),
        traj=np.asarray(scan.traj) * np.divide(wide, scan.grid),
        shape=wide,
        placement=replace(scan.placement, crop=scan.placement.crop or scan.grid),
    )


def widen(scan: Acquisition) -> Acquisition:
    """On a grid that holds the whole body. Given maps are left for calibration to extend."""
    asked = scan.options.widen
    if scan.traj is None and (asked or 1) > 1:
        raise InputError("--widen is for scans with a trajectory. On a grid, use --map-sets 2")
    if scan.traj is None or (scan.options.edition == 1 and not asked):
        return scan
    fields = once_for_slice(scan, "field of view", lambda: _needed_fields(scan))
    wide = tuple(n + 2 * math.ceil(n * (f - 1) / 2) for n, f in zip(scan.grid, fields, strict=True))
    if wide == scan.grid:
        return scan
    log.info("solving on a grid of %s, to hold the whole body", "×".join(map(str, wide)))
    return on_wider_grid(scan, wide)
