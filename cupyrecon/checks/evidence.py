"""What the checks go by."""

import functools
import math
from dataclasses import dataclass, replace

from cupyrecon.backend.terms import Shape
from cupyrecon.calibration.error import total_error
from cupyrecon.calibration.sensitivities import default_maps
from cupyrecon.errors import InputError
from cupyrecon.mri.noise import noise_at_most
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import Posed, pose
from cupyrecon.quality.figures import Quality
from cupyrecon.quality.misfit import Fit, FrameSamples, FrameSums
from cupyrecon.quality.scan_figures import acceleration, snr

_CLOSER_FIT = 1.3


@dataclass(frozen=True)
class OwnMaps:
    """What the scan gives with the maps that it would be given by default."""

    sets: int
    error: float


@dataclass(frozen=True)
class Evidence:
    """Errors are deviations in one sample, over the image's RMS."""

    scan: ScanPart  # as it was posed
    posed: Posed
    fit: Fit  # of the result
    maps_were_given: bool

    @functools.cached_property
    def samples(self) -> FrameSamples:
        return FrameSamples(self.scan, self.posed)

    @functools.cached_property
    def sums(self) -> FrameSums:
        """Of the result."""
        return self.samples.sums(self.fit)

    @functools.cached_property
    def most_noise(self) -> float:
        """As the posed scan's `thermal_noise`, but by an estimate that does not err low."""
        return noise_at_most(self.scan) * self.posed.gain / self.scan.gain

    def quality(self, time_shape: Shape) -> Quality:
        ratio = snr(self.posed.problem, self.fit.x, self.most_noise, self.scan.slices)
        misfit = self.sums.misfit.reshape(time_shape)
        return Quality(acceleration(self.scan, self.posed), ratio, misfit)

    @functools.cached_property
    def signal(self) -> float:
        """The RMS of one sample."""
        return math.sqrt(2 * self.posed.problem.energy / self.posed.observations)

    def share_above(self, error: float, floor: float) -> float:
        """The part of `error` that `floor` does not account for, as a share of the data."""
        return math.sqrt(max(0, error**2 - floor**2)) / self.signal

    @functools.cached_property
    def _pilot_error(self) -> float:
        return self.posed.total_error or total_error(
            self.posed, self.scan.options.recipe.error_pilot
        )

    @functools.cached_property
    def own_maps(self) -> OwnMaps | None:
        """None if those are the maps that were used, or the scan does not determine any."""
        scan, problem = self.scan, self.posed.problem
        is_espirit = scan.options.recipe.maps == "espirit"
        chosen = self.maps_were_given or scan.options.map_sets == 1 or is_espirit
        if scan.kspace.shape[1] == 1 or not chosen:
            return None
        try:
            maps = default_maps(scan, problem.backend)
        except InputError:
            return None
        posed = pose(replace(scan, sens=maps), problem.backend, problem.target.dtype)
        return OwnMaps(posed.encoding.sets, total_error(posed, scan.options.recipe.error_pilot))

    def error_beyond(self, times_noise: float, share: float) -> float | None:
        """The scan's error, if it is this many times the noise and this share of the data.

        A run that was cut short or heavily smoothed fits badly through no fault of the scan. So a
        pilot reconstruction, which the method's parameters do not touch, must agree.
        """

        def is_beyond(error: float) -> bool:
            noise = self.posed.thermal_noise
            return error > times_noise * noise and self.share_above(error, noise) > share

        # A whole run fits more closely than the pilot does.
        if is_beyond(_CLOSER_FIT * self.fit.residual * self.signal) and is_beyond(
            self._pilot_error
        ):
            return self._pilot_error
        return None
