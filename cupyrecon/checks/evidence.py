"""What the checks go by."""

import functools
import math
from dataclasses import dataclass

from cupyrecon.calibration.error import total_error
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.problem import Posed

_CLOSER_FIT = 1.3


@dataclass(frozen=True)
class Evidence:
    """Errors are deviations in one sample, over the image's RMS."""

    scan: Acquisition  # as it was posed
    posed: Posed
    residual: float  # the result's ‖A x − y‖ / ‖y‖
    maps_were_given: bool

    @functools.cached_property
    def _signal(self) -> float:
        """The RMS of one sample."""
        return math.sqrt(2 * self.posed.problem.energy / self.posed.observations)

    def share_above(self, error: float, floor: float) -> float:
        """The part of `error` that `floor` does not account for, as a share of the data."""
        return math.sqrt(max(0, error**2 - floor**2)) / self._signal

    @functools.cached_property
    def _pilot_error(self) -> float:
        return self.posed.total_error or total_error(self.posed)

    def error_beyond(self, times_noise: float, share: float) -> float | None:
        """The scan's error, if it is this many times the noise and this share of the data.

        A run that was cut short or heavily smoothed fits badly through no fault of the scan. So a
        pilot reconstruction, which the method's parameters do not touch, must agree.
        """

        def is_beyond(error: float) -> bool:
            noise = self.posed.thermal_noise
            return error > times_noise * noise and self.share_above(error, noise) > share

        # A whole run fits more closely than the pilot does.
        if is_beyond(_CLOSER_FIT * self.residual * self._signal) and is_beyond(self._pilot_error):
            return self._pilot_error
        return None
