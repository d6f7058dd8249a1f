"""Ghosts: copies of the body that motion between readouts spreads along a phase-encoding axis."""

import math

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray

_AIR = 0.15  # of the brightest tissue's mean magnitude
_LEAST_AIR = 0.2  # of the body's size: a thinner rim can be filled by the body's own movement
_FEWEST_VOXELS, _MOST_VOXELS = 32, 1000  # that a median is taken of


def _air_in_line(body: HostArray, axis: int) -> HostArray:
    """The voxels, as flat indices, that lie before or behind the whole `body` along `axis`."""
    after_start = np.maximum.accumulate(body, axis)
    before_end = np.flip(np.maximum.accumulate(np.flip(body, axis), axis), axis)
    return np.flatnonzero(after_start ^ before_end)


def ghost_levels(series: Array, backend: Backend) -> HostArray:
    """Each frame's median magnitude in the air that is in line with the body; 0 if there is none.

    Ghosts fill that air, and an organ that moves or lights up does not. The axis with the
    strongest ghosts counts, since a full scan does not tell which is the phase-encoding one.
    """
    sizes = backend.xp.abs(series)
    brightness = backend.to_host(backend.mean_frame(sizes))[0]
    body, levels = brightness > _AIR * np.quantile(brightness, 0.98), [np.zeros(len(series))]
    for axis in range(body.ndim):
        if len(air := _air_in_line(body, axis)) >= max(_FEWEST_VOXELS, _LEAST_AIR * body.sum()):
            some = backend.to_device(air[:: math.ceil(len(air) / _MOST_VOXELS)])
            picked = backend.xp.take(sizes.reshape(len(series), -1), some, axis=1)
            levels.append(np.median(backend.to_host(picked), axis=1))
    return np.asarray(np.max(levels, axis=0))
