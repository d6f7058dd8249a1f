"""Several signals over the same even times, and the mix of them in which a rhythm is clearest."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, squared

_RIDGE = 0.01  # of the strongest mix's power in the band: a faint source must not win by its purity
_ABOVE_NOISE = 3.0
_FAINTEST = 2e-4  # of the signal's size
_SHORTEST_STEP, _MOST_STEPS = 0.01, 1 << 21  # seconds; a count


class NoClearMotion(Exception):
    """A source does not show the motion. The message says why."""


@dataclass(frozen=True)
class Rhythm:
    frequency: float  # in Hz
    mix: HostArray  # of the channels
    share: float  # of that mix's power, which lies near the frequency
    power: float  # near the frequency, in the strongest mix
    is_signal: bool  # it is more than noise can give


@dataclass(frozen=True)
class Traces:
    start: float  # in seconds
    step: float
    values: HostArray  # (times, channels)
    brightness: HostArray  # (times,): the change of the signal's magnitude
    settled_at: float | None = None  # when the signal reached its steady state, if not at once

    @classmethod
    def resampled(cls, times: HostArray, values: HostArray) -> "Traces":
        """Values within a step are averaged, and gaps are bridged."""
        start, span = float(times.min()), float(np.ptp(times))
        step = max(_SHORTEST_STEP, float(np.median(np.diff(np.sort(times)))), span / _MOST_STEPS)
        slots = np.unique(np.rint((times - start) / step), return_inverse=True)[1]
        counts, even = np.bincount(slots), start + step * np.arange(round(span / step) + 1)
        middles = np.bincount(slots, times) / counts
        columns = [np.interp(even, middles, np.bincount(slots, own) / counts) for own in values.T]
        return cls(start, step, np.transpose(columns), columns[0])

    @classmethod
    def of_signal(cls, times: HostArray, values: HostArray) -> "Traces":
        return cls.resampled(times, (values - values.mean())[:, None] / (values.std() or 1))

    @property
    def times(self) -> HostArray:
        return self.start + self.step * np.arange(len(self.values))

    @property
    def frequencies(self) -> HostArray:
        """Of the cosine transform, which needs no series to end as it began."""
        return np.arange(len(self.values)) / (2 * len(self.values) * self.step)

    @functools.cached_property
    def _spectra(self) -> HostArray:
        from scipy.fft import dct

        return np.asarray(dct(self.values, axis=0, norm="ortho"))

    def band(self, low: float, high: float, order: int = 4) -> HostArray:
        """The gains of a Butterworth filter, run both ways."""
        frequencies = np.maximum(self.frequencies, 1e-9)
        powers = (low / frequencies) ** (2 * order), (frequencies / high) ** (2 * order)
        return np.asarray(1 / ((1 + powers[0]) * (1 + powers[1])))

    def around(self, frequency: float, width: float) -> HostArray:
        """Gains that fall off with the logarithm of the distance."""
        distances = np.log(np.maximum(self.frequencies, 1e-9) / frequency) / width
        return np.asarray(np.exp(-(distances**4)))

    def filtered(self, values: HostArray, gains: HostArray) -> HostArray:
        from scipy.fft import dct, idct

        return np.asarray(idct(dct(values.T) * gains).T)

    def at_step(self, step: float, highest: float) -> "Traces":
        """Interpolated to another step, without the frequencies above `highest`."""
        from scipy.interpolate import CubicSpline

        both = self.filtered(np.column_stack([self.values, self.brightness]), self.band(0, highest))
        both = CubicSpline(self.times, both)(np.arange(self.start, self.times[-1], step))
        return Traces(self.start, step, both[:, :-1], both[:, -1])

    def fitted(self, values: HostArray, terms: HostArray, gains: HostArray) -> HostArray:
        """The mix of `terms`, (times, terms), that is nearest to each of `values` within a band."""
        within = self.filtered(terms, gains), self.filtered(values, gains)
        return np.asarray(np.linalg.lstsq(*within, rcond=1e-5)[0])

    def rhythm(self, frequency: float, near: HostArray, against: HostArray) -> Rhythm:
        """The mix with the most power under the gains `near`, for its power under `against`."""
        wanted, whole = (
            (self._spectra.T * gains**2) @ self._spectra
            for gains in (near, np.maximum(near, against))
        )
        mixes, shares = best_mixes(wanted, whole, _RIDGE)
        powers, count = squared(self._spectra @ mixes[:, 0]), max(np.sum(near**2), 1e-9)
        # The best of many mixes of noise exceeds its mean by this: Marchenko and Pastur's edge.
        by_chance = (1 + math.sqrt(len(mixes) / count)) ** 2
        power, floor = powers @ near**2, np.median(powers) / 0.455  # the median of χ²
        is_signal = power / count > _ABOVE_NOISE * by_chance * floor
        is_signal &= power / len(powers) > _FAINTEST**2 * np.sum(mixes[:, 0] ** 2)
        return Rhythm(
            frequency,
            mixes[:, 0],
            float(shares[0]),
            float(np.linalg.eigvalsh(wanted)[-1]),
            bool(is_signal),
        )


def best_mixes(wanted: HostArray, whole: HostArray, ridge: float) -> tuple[HostArray, HostArray]:
    """The columns w with the largest wᵀ·wanted·w / wᵀ·whole·w, best first; and those ratios."""
    from scipy.linalg import eigh

    floor = ridge * np.linalg.eigvalsh(wanted)[-1] + 1e-12 * np.trace(whole) + 1e-100
    ratios, mixes = eigh(wanted, whole + floor * np.eye(len(whole)))
    return mixes[:, ::-1], ratios[::-1]


def steadiness(values: HostArray, window: int) -> float:
    """The size of the weak spells over the strong ones'. A rhythm goes on; a bolus passes."""
    sizes = running_size(values, window)
    weak, strong = np.quantile(sizes, [0.25, 0.9])
    return float(weak / max(strong, 1e-100))


def running_size(values: HostArray, window: int) -> HostArray:
    """The RMS over about so many steps."""
    from scipy.ndimage import gaussian_filter1d

    return np.asarray(np.sqrt(gaussian_filter1d(values**2, max(1, window) / 3)))
