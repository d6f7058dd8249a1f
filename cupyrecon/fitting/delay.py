"""One delay of the input function for a whole series."""

from collections.abc import Callable

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.errors import InputError
from cupyrecon.fitting.catalogue import option
from cupyrecon.fitting.maps import Estimator
from cupyrecon.fitting.model import Range
from cupyrecon.fitting.voxels import Voxels

_SAMPLE = 2000  # with 300, the delay of benchmarks/fit_scans.py's breast wanders by seconds
_FEW_VOXELS = 16
_GOOD_MISFIT = 0.1  # voxels that fit better count alike, so that a few vessels do not decide
# A short delay and a small vp look alike, so a delay must earn its place: by lowering the
# residual's energy by this share, and by this many variances in all.
_LEAST_GAIN, _BEYOND_CHANCE = 0.02, 9.0


def _trimmed_mean(values: HostArray, weights: HostArray) -> float:
    """Of the middle half, by weight. It wanders less than a median does."""
    order = np.argsort(values)
    shares = np.diff(np.clip(np.append(0, np.cumsum(weights[order])) / weights.sum(), 0.25, 0.75))
    return float(2 * shares @ values[order])


def _enhancing(voxels: Voxels, backend: Backend) -> Voxels:
    def rise(y: Array) -> Array:
        """Of the late frames over the first, less what noise would give."""
        return y[len(y) // 2 :].mean(axis=0) - y[0] - 2 * abs(y[1:] - y[:-1]).mean(axis=0)

    rises = np.nan_to_num(voxels.each(rise, backend), nan=-np.inf)
    best = np.argsort(-rises, kind="stable")[: max(_SAMPLE, len(rises) // 20)]
    return voxels.only(np.sort(best)).spread(_SAMPLE)


def series_delay(
    fitter_for: Callable[[float | Range], Estimator],
    delays: Range,
    voxels: Voxels,
    backend: Backend,
    *,
    may_be_zero: bool,
) -> float | Range:
    """The typical delay of the voxels that enhance. A fit of their mean curve would be biased,
    since a sum of Tofts curves is none. A few voxels are each to fit their own: `delays`."""
    sample = _enhancing(voxels, backend)
    found = fitter_for(delays).maps(sample, backend)
    if not (is_known := np.isfinite(found.values["delay"])).any():
        if may_be_zero and len(voxels) < _FEW_VOXELS:
            return 0.0
        raise InputError(
            "no delay of the input function fits the series. Check that the two share a clock, and"
            f" that the series enhances; or state it with {option('aif_delay')}"
        )
    # Each counts by how well it fits. Its own deviation would favour some delays over others.
    sample, weights = sample.only(is_known), (_GOOD_MISFIT**2 + found.misfit[is_known] ** 2) ** -2
    delay = _trimmed_mean(found.values["delay"][is_known], weights)
    if may_be_zero:
        without, delayed = (fitter_for(own).maps(sample, backend).misfit for own in (0.0, delay))
        gains = np.nan_to_num(2 * np.log((without + 1e-6) / (delayed + 1e-6)))
        least = max(_LEAST_GAIN, _BEYOND_CHANCE / (sample.frames * len(sample)))
        if np.average(gains, weights=weights) < least:
            return 0.0
    return delays if len(voxels) < _FEW_VOXELS else delay
