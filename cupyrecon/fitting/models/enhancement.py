"""Figures of any uptake, above its baseline: the peak and its time, upslope and area."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.fitting.bolus import about_baseline, found_baseline, stated_baseline
from cupyrecon.fitting.extremes import CLEAR_PEAK, Extremes
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.linear import energy
from cupyrecon.fitting.maps import CurveFit, Estimator, Maps, mean_curve
from cupyrecon.fitting.smoothing import noise_of, smoothers
from cupyrecon.fitting.voxels import Voxels

_UNITS = {"peak": "a.u.", "upslope": "a.u./s", "time_to_peak": "s", "area": "a.u.*s"}


@dataclass(frozen=True, kw_only=True)
class Enhancement(Estimator):
    baseline: slice | None
    noise: float | None

    def adapted(self, voxels: Voxels, backend: Backend) -> "Enhancement":
        if self.baseline:
            return self
        baseline = found_baseline(voxels.without_phase(), backend)
        return replace(self, baseline=baseline, notes=(about_baseline(baseline),))

    def _weights(self) -> tuple[HostArray, HostArray]:
        """Of each frame in the baseline, and in the area above it by the trapezoidal rule."""
        baseline, steps = np.zeros(len(self.axis)), np.diff(self.axis)
        baseline[self.baseline] = 1 / len(baseline[self.baseline])
        area = (np.append(steps, 0) + np.append(0, steps)) / 2 - steps.sum() * baseline
        return baseline, area

    def maps(self, voxels: Voxels, backend: Backend) -> Maps:
        voxels, xp = voxels.without_phase(), backend.xp  # an agent turns the phase as well
        noise = noise_of(voxels, self.axis, self.noise, backend)
        sigma = np.zeros(voxels.numbers.max() + 1)
        sigma[voxels.numbers] = np.sqrt(noise.variance)
        baseline, area = self._weights()
        since = self.axis[np.flatnonzero(baseline)[-1]]
        extremes = Extremes.of(smoothers(self.axis), baseline, since, backend)
        area = backend.to_device(area[:, None])

        def of_chunk(y: Array, known: Mapping[str, Array]) -> HostArray:
            rows = [row for figure in extremes(y, known["noise"], xp) for row in figure]
            rows += [(area * y).sum(axis=0), xp.sqrt(energy(area)) + xp.zeros(y.shape[1])]
            return backend.to_host(xp.stack([*rows, xp.sqrt(energy(y) / len(y))]))

        chunks = replace(voxels, known={"noise": sigma}).in_chunks(
            of_chunk, backend, extremes.numbers_held
        )
        *rows, rms = np.concatenate(chunks, axis=1)
        with np.errstate(all="ignore"):
            sigma = np.where(np.isfinite(rms) & (rms > 0), sigma[voxels.numbers], np.nan)
            values = {name: own + 0 * sigma for name, own in zip(_UNITS, rows[::2], strict=True)}
            gains = dict(zip(_UNITS, rows[1::2], strict=True))
            deviations = {name: noise.widening * sigma * own for name, own in gains.items()}
            has_peak = values["peak"] > CLEAR_PEAK * sigma * gains["peak"]
            # No time is less certain than one that could lie anywhere.
            wander = np.fmin(deviations["time_to_peak"], np.ptp(self.axis) / np.sqrt(12))
            values["time_to_peak"] = np.where(has_peak, values["time_to_peak"], np.nan)
            deviations["time_to_peak"] = np.where(has_peak, wander, np.nan)
            return Maps(values, deviations, sigma / rms, sigma)

    def mean_fit(self, region: Voxels, noise: float, backend: Backend) -> CurveFit:
        curve = mean_curve(region.without_phase().curves(backend))
        maps = replace(self, noise=None).maps(Voxels.of(curve[:, None]), backend)
        lightest = smoothers(self.axis)[:4][-1]
        return CurveFit(curve, np.interp(self.axis, lightest.times, lightest.value @ curve), maps)


def plan(inputs: Inputs) -> Enhancement:
    times = inputs.uptake_times(least=5)
    return Enhancement(
        units=_UNITS,
        axis=times,
        curve_name="signal",
        baseline=stated_baseline(inputs),
        noise=inputs.noise,
    )
