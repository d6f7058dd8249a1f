"""What a region of interest holds: its mean curve with a fit, and its voxels' values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.fitting.maps import Estimator, Maps
from cupyrecon.fitting.samples import finite_median
from cupyrecon.fitting.voxels import Voxels


@dataclass(frozen=True)
class Region:
    curve: HostArray  # the mean, (frames,): a magnitude, a concentration or a phase
    fitted: HostArray  # the model's curve for it
    values: Mapping[str, float]  # of that fit, by the map's name
    deviations: Mapping[str, float]
    voxels: Mapping[str, HostArray]  # each map's values in the region, with any NaN

    @classmethod
    def of(
        cls, inside: HostArray, voxels: Voxels, maps: Maps, estimator: Estimator, backend: Backend
    ) -> "Region":
        """`inside` marks some of the `voxels`, whose `maps` these are."""
        noise = finite_median(maps.noise[inside])
        # Air has no concentration to speak of, and its noise would lift a mean of magnitudes.
        tissue = inside & np.isfinite(maps.misfit)
        mean = estimator.mean_fit(voxels.only(tissue if tissue.any() else inside), noise, backend)
        unknown = np.full(1, np.nan)  # magnitudes tell no B0

        def numbers(found: Mapping[str, HostArray]) -> dict[str, float]:
            return {name: float(found.get(name, unknown)[0]) for name in estimator.units}

        own = {name: maps.values[name][inside] for name in estimator.units}
        return cls(
            mean.curve, mean.fitted, numbers(mean.maps.values), numbers(mean.maps.deviations), own
        )
