"""Spikes: single samples that a spark made far too large. Each draws stripes over its frame.

Tags and regular phantoms have peaks too. A sample is left out only if it cannot be one of those.
"""

import functools
import itertools
import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, squared
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import along_readout, frequencies, radii

log = logging.getLogger("cupyrecon")

# Distances are in cycles per field of view.
_CENTRE = 4  # within this radius, nothing tells a spike from the image's own peak
_ABOVE_SHELL = 6.0  # times the typical size at its radius; noise gets there once in 10⁹ samples
_ABOVE_WITNESSES = 3.0
_NEAR, _OPPOSITE, _OWN_WIDTH, _ALONG = 2.5, 1.5, 3.5, 8.0
_FEWEST_WITNESSES = 6
_MOST_EXAMINED = 500
_SAME_PLACE = 0.75
# Times its witnesses. A disc's peak is 10 times its nearest flanks, and 50 times the further ones.
_ABOVE_NEAR_FLANKS, _ABOVE_FAR_FLANKS = 20.0, 100.0
_HALF_WINDOW = 4  # samples of a readout, to each side
# What one impulse leaves unexplained of a spike, at most: of its energy, and of what it leaves of
# the central peak. Of any true peak it leaves about the share of the readout's field that is air.
_IMPURE, _PURER_THAN_CENTRE = 0.1, 0.3


def _sizes(scan: ScanPart, backend: Backend) -> HostArray:
    """Each sample's largest magnitude in any coil: (frames, *samples)."""
    kspace, home = scan.kspace, home_of(scan.kspace, backend)

    # Half precision keeps small what leaves a GPU, and roots keep faint samples within its range.
    def roots(frames: slice) -> Array:
        return home.xp.sqrt(home.xp.abs(kspace[frames]).max(axis=1) * scan.gain).astype(np.float16)

    return home.to_host(home.xp.concatenate(home.map_frames(roots, kspace))).astype(np.float32) ** 2


def _impurity(scan: ScanPart, place: int, axis: int) -> float:
    """The share of the energy around a sample that an impulse on its readout does not explain.

    It is measured in the loudest coil. Without both its neighbours there is no telling, so it is 1.
    """
    frame, *index = (int(at) for at in np.unravel_index(place, scan.taken.shape))
    at, length = index[axis - 1], scan.taken.shape[axis]
    readout: tuple[Any, ...] = (*index[: axis - 1], slice(None), *index[axis:])
    offsets = np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)
    window = (at + offsets) % length  # as a discrete Fourier transform wraps around
    taken = scan.taken[(frame, *readout)][window]
    if length < len(window) or not taken[np.abs(offsets) == 1].all():
        return 1.0
    coils = on_host(scan.kspace[(frame, slice(None), *readout)]).astype(complex) * scan.gain
    samples = coils[np.abs(coils[:, at]).argmax(), window]
    beside = np.abs(samples[np.abs(offsets) == 1]).max(initial=0)
    taken = taken & ((offsets == 0) | (np.abs(samples) <= _ABOVE_WITNESSES * beside))  # no others
    samples = samples[taken]
    impulses = np.sinc(offsets[taken] - np.linspace(-0.6, 0.6, 25)[:, None])
    explained = squared(impulses @ samples) / squared(impulses).sum(axis=1)
    return float(1 - explained.max() / squared(samples).sum())


class _Samples:
    """The samples that were taken, in a list."""

    def __init__(self, scan: ScanPart, sizes: HostArray) -> None:
        self._scan, self._taken = scan, scan.taken & (sizes > 0)
        self.axis = along_readout(scan)
        self.places, self.sizes = np.flatnonzero(self._taken), sizes[self._taken]
        self._shells = (radii(scan)[self._taken] * max(scan.grid)).astype(np.int32)
        self.spikes, self.cleared = np.zeros((2, len(self.sizes)), bool)

    def suspects(self) -> HostArray:
        """Those far above the geometric mean of their shell, the most suspect first."""
        counts = np.maximum(np.bincount(self._shells), 1)
        typical = np.exp(np.bincount(self._shells, np.log(self.sizes)) / counts)
        excess = self.sizes / typical[self._shells]
        found = np.flatnonzero((excess > _ABOVE_SHELL) & (self._shells >= _CENTRE))
        return found[np.argsort(-excess[found])]

    @functools.cached_property
    def _points(self) -> HostArray:
        """(ndim, samples)."""
        whole = (np.broadcast_to(k, self._taken.shape) for k in frequencies(self._scan))
        return np.array([k[self._taken] for k in whole], np.float32)

    @functools.cached_property
    def _by_last_axis(self) -> tuple[HostArray, HostArray]:
        """The samples in the order of |k| along the last axis, and |k| in that order."""
        order = np.argsort(np.abs(self._points[-1]))
        return order, np.abs(self._points.take(order, axis=1))

    def _around(self, suspect: int) -> HostArray:
        """The samples of its readout, and those that may be near it or near its −k."""
        (order, folded), own = self._by_last_axis, np.abs(self._points[:, [suspect]])
        reach = 1.01 * _NEAR * np.array([-1, 1], np.float32)  # with room for rounding
        slab = slice(*np.searchsorted(folded[-1], own[-1] + reach).tolist())
        near = order[slab].compress(np.abs(folded[0, slab] - own[0]) <= _NEAR)
        shape, place = self._taken.shape, self.places[suspect]
        step, length = math.prod(shape[self.axis + 1 :]), shape[self.axis]
        readout = place + step * (np.arange(length) - place // step % length)
        on_readout = np.searchsorted(self.places, readout[self._taken.flat[readout]])
        return np.append(near[~np.isin(near, on_readout)], on_readout)

    def expected_size(self, suspect: int) -> float:
        """The size of the samples that would be large too, if the suspect were true signal.

        A peak of the image's own, as tags or a regular phantom make, shows in other frames, on the
        readouts beside it, and at −k. If the suspect is such a peak, those are cleared with it.
        """
        own, nearby = self._points[:, [suspect]], self._around(suspect)
        points = self._points.take(nearby, axis=1)
        distance, opposite = (np.linalg.norm(points - sign * own, axis=0) for sign in (1, -1))
        index = np.array(
            np.unravel_index(self.places[np.append(suspect, nearby)], self._taken.shape)
        )
        on_readout = np.delete(index[:, 1:] == index[:, :1], self.axis, axis=0).all(axis=0)
        beside = ((distance <= _NEAR) & ~on_readout) | (opposite <= _OPPOSITE)
        along = on_readout & (distance > _OWN_WIDTH) & (distance <= _ALONG)
        sizes, in_frame = self.sizes[nearby] * ~self.spikes[nearby], index[0, 1:] == index[0, 0]
        expected = np.inf
        if np.count_nonzero(beside | along) >= _FEWEST_WITNESSES:
            # Further along the readout, or in another frame, a few large ones may be spikes too.
            expected = max(
                sizes[beside & in_frame].max(initial=0),
                np.sort(np.append(sizes[beside], [0, 0, 0]))[-3],
                np.median(sizes[along]) if along.any() else 0,
            )
        if self.sizes[suspect] <= _ABOVE_WITNESSES * expected:
            self.cleared[nearby[np.minimum(distance, opposite) <= _NEAR]] = True
        return float(expected)

    @functools.cached_property
    def _central_peak(self) -> int:
        return int(np.argmax(self.sizes * (self._shells <= self._shells.min() + _CENTRE - 1)))

    @functools.cached_property
    def _most_impurity(self) -> float:
        central = _impurity(self._scan, self.places[self._central_peak], self.axis)
        return min(_IMPURE, _PURER_THAN_CENTRE * central)

    def cannot_be_signal(self, suspect: int, expected: float) -> bool:
        """For one that stands above its witnesses. Undersampling may have missed the true ones.

        So it must be narrower than the body allows, or have small samples right on both sides of
        it, or be far above those at −k.
        """
        if _impurity(self._scan, self.places[suspect], self.axis) < self._most_impurity:
            return True
        nearby, own = self._around(suspect), self._points[:, [suspect]]
        frames = self.places[np.append(suspect, nearby)] // self._taken[0].size
        later, apart = frames[1:] - frames[0], self._points[:, nearby] - own
        is_small = self.sizes[nearby] * _ABOVE_WITNESSES < self.sizes[suspect]

        def lies_between(candidates: HostArray, steps: HostArray) -> bool:
            """Whether the nearest of the `candidates` is small, on each side."""
            sides = (np.flatnonzero(candidates & (sign * steps > 0)) for sign in (1, -1))
            return all(len(s) and is_small[s[np.abs(steps[s]).argmin()]] for s in sides)

        distance = np.linalg.norm(apart, axis=0)
        if lies_between(distance <= _SAME_PLACE, later):
            return True
        across = [a for a, n in enumerate(self._scan.grid) if n > 1 and a != self.axis - 1]
        adjacent = (distance == 1) & (later == 0)
        if self._scan.traj is None and all(lies_between(adjacent, apart[a]) for a in across):
            return True
        opposite = np.linalg.norm(apart + 2 * own, axis=0) <= _SAME_PLACE
        has_ramp = self._shells[self._central_peak] > 1  # which moves a peak's twin away from −k
        least = expected * (_ABOVE_FAR_FLANKS if has_ramp else _ABOVE_NEAR_FLANKS)
        return bool(opposite.any() and self.sizes[suspect] > least)


def _spoilt(sizes: HostArray, centre: int, expected: float) -> HostArray:
    """Which samples of a readout, with these `sizes`, the spike at `centre` spoils.

    Filtering or resampling the readout gives a spike tails, which fall as 1 / distance.
    """
    distance = np.abs(np.arange(len(sizes)) - centre)
    beside = sizes[distance == 1].max(initial=0)
    has_tails = beside > _ABOVE_WITNESSES * expected / 2
    return np.asarray((distance == 0) | (has_tails & (2 * beside > sizes * distance)))


def mask_spikes(scan: ScanPart, backend: Backend) -> ScanPart:
    """With the spikes taken out of the mask."""
    if not (scan.options.drop_outliers and scan.options.recipe.masks_spikes):
        return scan
    sizes = _sizes(scan, backend)
    samples, mask = _Samples(scan, sizes), scan.taken.copy()
    undecided = (
        suspect
        for suspect in samples.suspects()
        if not samples.cleared[suspect] and mask.flat[samples.places[suspect]]
    )
    for suspect in itertools.islice(undecided, _MOST_EXAMINED):
        expected = samples.expected_size(suspect)
        if samples.cleared[suspect]:
            continue
        if not scan.options.recipe.confirms_spikes or samples.cannot_be_signal(suspect, expected):
            samples.spikes[suspect] = True
            place = np.unravel_index(samples.places[suspect], mask.shape)
            readout = (*place[: samples.axis], slice(None), *place[samples.axis + 1 :])
            mask[readout][_spoilt(sizes[readout], int(place[samples.axis]), expected)] = False
    if not (count := samples.spikes.sum()):
        return scan
    log.info("%d spike%s in k-space left out", count, "s" * int(count > 1))
    return replace(scan, mask=mask)
