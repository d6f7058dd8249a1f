"""Local polynomials through a curve of no known form, and its noise."""

import functools
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.fitting.noise import Noise
from cupyrecon.fitting.voxels import Voxels

_DEGREE = 4  # a peak and a steepest slope both come out with a bias of fourth order or less
_NARROWEST, _GROWTH = 0.6, 1.25  # of the Gaussian window, in frames
_LEAST_POINTS, _MOST_POINTS = 200, 500
_ORDER = 4  # of the differences that tell the noise
# The median of n such differences tells the variance as well as 0.2 n independent squares would.
_EFFICIENCY = 0.2


@dataclass(frozen=True)
class Smoother:
    """Matrices from a curve's frames to its value and slope at finer `times`."""

    times: HostArray
    value: HostArray  # (times, frames)
    slope: HostArray
    seconds: HostArray  # the window's standard deviation at each time


def _smoother(times: HostArray, width: float) -> Smoother:
    frames = np.arange(len(times))
    per_frame = -(-_LEAST_POINTS // frames[-1])
    places = np.linspace(0, frames[-1], min(per_frame * frames[-1] + 1, _MOST_POINTS))
    fine = np.interp(places, frames, times)
    # The window keeps clear of the ends, where half of one would leave a polynomial wild.
    margin = min(2 * width, frames[-1] / 2)
    centres = np.clip(places, margin, frames[-1] - margin)
    window = np.exp(-(((frames - centres[:, None]) / width) ** 2) / 2)
    unit = width * np.interp(centres, frames, np.gradient(times))[:, None]
    offsets = np.where(window > 1e-30, (times - fine[:, None]) / unit, 0)
    powers = np.vander(offsets.ravel(), _DEGREE + 1, increasing=True).reshape(*offsets.shape, -1)
    weighted = (window[..., None] * powers).swapaxes(1, 2)
    rows = np.linalg.inv(weighted @ powers)[:, :2] @ weighted
    return Smoother(fine, rows[:, 0], rows[:, 1] / unit, unit[:, 0])


def smoothers(times: HostArray) -> list[Smoother]:
    """From one that nearly interpolates, to one whose window spans much of the series."""
    return _smoothers(tuple(times.tolist()))


@functools.lru_cache(maxsize=1)  # each region asks again
def _smoothers(times: tuple[float, ...]) -> list[Smoother]:
    narrowest = max(_NARROWEST, len(times) / _MOST_POINTS)
    count = 1 + int(np.log(max(1, len(times) / 6 / narrowest)) / np.log(_GROWTH))
    return [_smoother(np.array(times), narrowest * _GROWTH**n) for n in range(count)]


def noise_of(voxels: Voxels, times: HostArray, given: float | None, backend: Backend) -> Noise:
    """From the median of differences that a cubic leaves at zero. The arrival of a bolus makes a
    few of them large."""
    if given:
        return Noise(np.full(len(voxels), given**2), np.inf)
    differences = np.eye(len(times))
    for order in range(1, _ORDER + 1):  # divided ones, since the times may be uneven
        differences = np.diff(differences, axis=0) / (times[order:] - times[:-order])[:, None]
    matrix = backend.to_device(differences / np.linalg.norm(differences, axis=1, keepdims=True))
    xp = backend.xp

    def deviation(y: Array) -> Array:
        median = xp.median(abs(xp.tensordot(matrix, y, 1)), axis=0)
        return xp.maximum(median / 0.6745, 1e-7 * abs(y).max(axis=0))

    own = voxels.each(deviation, backend) ** 2
    freedom = max(1.0, _EFFICIENCY * len(differences))
    return Noise.moderated(own, freedom, np.isfinite(own) & (own > 0))
