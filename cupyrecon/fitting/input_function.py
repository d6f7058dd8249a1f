"""The arterial input function, and what tissue makes of it. Concentrations are in mmol/l."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.fitting.model import Range

USUAL_HAEMATOCRIT = 0.42  # as Parker and others take it
KEP = Range(0.005, 30.0, 18)  # in 1/min: from no washout in an hour, to one within two seconds

# Between the table's entries, interpolation errs by up to 4e-4 of a Parker curve's peak.
_FINEST_STEP, _MOST_TIMES, _RATES = 0.125, 8192, 384


def parker_blood(seconds: HostArray) -> HostArray:
    """The population's mean after 0.1 mmol/kg, from its arrival (Parker and others, 2006)."""
    minutes = np.maximum(seconds, 0) / 60
    passes = sum(
        area / (width * np.sqrt(2 * np.pi)) * np.exp(-((minutes - centre) ** 2) / (2 * width**2))
        for area, centre, width in ((0.809, 0.17046, 0.0563), (0.330, 0.365, 0.132))
    )
    washout = 1.050 * np.exp(-0.1685 * minutes) / (1 + np.exp(-38.078 * (minutes - 0.483)))
    return np.where(seconds < 0, 0.0, passes + washout)


def _leaked(step: float, plasma: HostArray, rates: HostArray) -> HostArray:
    """k ∫ Cp(τ) exp(−k (t − τ)) dτ as (times, rates), exactly for a Cp that is linear between its
    samples. The rates k are in 1/s."""
    kept = np.exp(-rates * step)
    mean_kept = -np.expm1(-rates * step) / (rates * step)
    table = np.outer(plasma, 1 - mean_kept)
    table[1:] += np.outer(plasma[:-1], mean_kept - kept)
    table[0] = 0
    for n in range(1, len(table)):
        table[n] += kept * table[n - 1]
    return table


@dataclass(frozen=True)
class InputFunction:
    """The plasma's concentration, and that of the space that it leaks into. Both are tabulated,
    so that a voxel's curve costs the same whatever its delay and the length of the history."""

    times: Array
    plasma: Array
    start: float
    step: float
    leaked: Array  # (times from `start`, rates over `KEP`)

    @classmethod
    def of(
        cls, times: HostArray, plasma: HostArray, until: float, backend: Backend
    ) -> "InputFunction":
        """It is 0 before its `times`, and keeps its last value after them."""
        start = float(times[0])
        step = max(_FINEST_STEP, (until - start) / _MOST_TIMES)
        fine = start + step * np.arange(max(0, int((until - start) / step)) + 3)
        rates = np.geomspace(KEP.low, KEP.high, _RATES) / 60
        table = _leaked(step, np.interp(fine, times, plasma), rates)
        # A jump at the start would leave a fit of the delay with no slope to follow.
        times, plasma = np.append(start - 1, times), np.append(0, plasma)
        return cls(
            backend.to_device(times),
            backend.to_device(plasma),
            start,
            step,
            backend.to_device(table),
        )

    def in_plasma(self, xp: Any, times: Array) -> Array:
        return xp.interp(times, self.times, self.plasma)

    def in_tissue(self, xp: Any, times: Array, kep: Array) -> Array:
        """The concentration outside the vessels, for `kep` in 1/min."""
        rows, columns = self.leaked.shape
        row = xp.clip((times - self.start) / self.step, 0, rows - 1)
        column = xp.log(kep / KEP.low) * float((columns - 1) / np.log(KEP.high / KEP.low))

        def cell(place: Array, count: int) -> Array:
            return xp.clip(xp.floor(xp.where(xp.isfinite(place), place, 0.0)), 0, count - 2)

        top, left = cell(row, rows), cell(column, columns)
        corner, across = (top * columns + left).astype(np.int64), column - left

        def along_row(first: Array) -> Array:
            low, high = xp.take(self.leaked, first), xp.take(self.leaked, first + 1)
            return low + across * (high - low)

        earlier = along_row(corner)
        return earlier + (row - top) * (along_row(corner + columns) - earlier)
