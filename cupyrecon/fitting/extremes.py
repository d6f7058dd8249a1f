"""The peak and the steepest slope of noisy curves.

The largest of noisy samples is too large, and smoothing makes it too small. So each figure of each
voxel takes the widest smoothing that agrees with all narrower ones, at the time where the wide one
has its extreme (after Lepski, 1990). The constants were chosen by trial, for little bias in the
`enhancement` rows of benchmarks/fit_accuracy.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.fitting.smoothing import Smoother

_AGREES, _PLAINLY_DIFFERS = 3.5, 6.0  # deviations of the difference between two smoothings
_STEPS_BACK = 2  # a bias shows only once it is as large as the noise
# Noise can hide that a rise is blurred. So a window is at most this share of the time that the
# rise takes at its steepest.
_SHARE_OF_RISE = 0.4
CLEAR_PEAK = 4.0  # deviations: below this, a curve may not rise at all

Figure = tuple[Array, Array]  # a value, and its deviation if the noise is 1


@dataclass(frozen=True)
class _Smoothings:
    """A curve's value or slope at each width and time."""

    weights: Array  # (widths, times, frames)
    gains: Array  # their deviations, (widths, times)
    differences: Array  # those of their differences, (widths, widths, times)

    @classmethod
    def of(cls, weights: HostArray, backend: Backend) -> "_Smoothings":
        differences = np.array([np.linalg.norm(weights - own, axis=2) for own in weights])
        arrays = (weights, np.linalg.norm(weights, axis=2), differences + 1e-290)
        return cls(*map(backend.to_device, arrays))

    def applied(self, y: Array, xp: Any) -> Array:
        """(voxels, widths, times)."""
        return xp.tensordot(y, self.weights, ((0,), (2,)))

    def widest_agreeing(
        self, smoothed: Array, at: Array, noise: Array, xp: Any, allowed: Array | None = None
    ) -> Array:
        """`at` has a time for each voxel and width, and `allowed` a verdict."""
        voxels = xp.arange(len(smoothed))
        widest, is_open = xp.zeros(len(voxels), np.int64), xp.ones(len(voxels), bool)
        for k in range(1, len(self.gains)):
            there = smoothed[voxels, : k + 1, at[:, k]]
            sizes = xp.take(self.differences[k, :k], at[:, k], axis=1).T
            worst = (abs(there[:, :k] - there[:, k:]) / sizes).max(axis=1) / noise
            is_open = is_open & (worst < _PLAINLY_DIFFERS)
            agrees = is_open & (worst < _AGREES)
            widest = xp.where(agrees if allowed is None else agrees & allowed[:, k], k, widest)
        return widest


@dataclass(frozen=True)
class Extremes:
    times: Array
    values: _Smoothings  # above the baseline
    slopes: _Smoothings
    windows: Array  # (widths, times), in seconds

    @classmethod
    def of(
        cls, ladder: Sequence[Smoother], baseline: HostArray, since: float, backend: Backend
    ) -> "Extremes":
        """`baseline` has each frame's weight in it. Only times `since` its end are searched."""
        is_late = ladder[0].times >= since
        return cls(
            backend.to_device(ladder[0].times[is_late]),
            _Smoothings.of(np.array([own.value[is_late] for own in ladder]) - baseline, backend),
            _Smoothings.of(np.array([own.slope[is_late] for own in ladder]), backend),
            backend.to_device(np.array([own.seconds[is_late] for own in ladder])),
        )

    @property
    def numbers_held(self) -> int:
        """For each voxel."""
        return int(2 * self.values.gains.size)

    def __call__(self, y: Array, noise: Array, xp: Any) -> tuple[Figure, Figure, Figure]:
        """The peak, the steepest slope, and the time of the peak."""
        times, voxels = self.times, xp.arange(y.shape[1])
        values, slopes = self.values.applied(y, xp), self.slopes.applied(y, xp)
        tops, steepest = xp.argmax(values, axis=2), xp.argmax(slopes, axis=2)

        def figure(kind: _Smoothings, smoothed: Array, at: Array, widest: Array) -> Figure:
            width = xp.maximum(widest - _STEPS_BACK, 0)
            time = at[voxels, width]
            return smoothed[voxels, width, time], kind.gains[width, time]

        for_peak = self.values.widest_agreeing(values, tops, noise, xp)
        peak = figure(self.values, values, tops, for_peak)
        climbs = slopes.max(axis=2) * self.windows[xp.arange(len(self.windows)), steepest]
        is_flat = peak[0] < CLEAR_PEAK * noise * peak[1]
        allowed = (climbs < _SHARE_OF_RISE * peak[0][:, None]) | is_flat[:, None]
        for_slope = self.slopes.widest_agreeing(slopes, steepest, noise, xp, allowed)
        upslope = figure(self.slopes, slopes, steepest, for_slope)

        # The slope falls through zero at the peak, so its noise moves that by noise / curvature.
        widest = xp.minimum(for_peak, self.slopes.widest_agreeing(slopes, tops, noise, xp))
        top = tops[voxels, xp.maximum(widest - _STEPS_BACK, 0)]
        before, after = xp.maximum(top - 1, 0), xp.minimum(top + 1, len(times) - 1)
        fall = slopes[voxels, widest, before] - slopes[voxels, widest, after]
        bend = abs(fall) / (times[after] - times[before]) + 1e-290
        slope, gain = figure(self.slopes, slopes, tops, widest)
        is_inside = after - before == 2
        time = xp.where(is_inside, times[top] + slope / bend, times[top])
        time = xp.minimum(xp.maximum(time, times[before]), times[after])
        return peak, upslope, (time, xp.where(is_inside, gain / bend, peak[1] / abs(slope)))
