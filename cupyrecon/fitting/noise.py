"""Each voxel's noise level, from its own residual and from those of the others.

A few frames tell a voxel's variance poorly. So it is drawn towards the series' typical one, as far
as the voxels agree: the moderated variance of Smyth (2004).
"""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray

_MOST_PRIOR = 40.0  # degrees of freedom, so that a long series' own residuals still count
_FALSE_ALARMS = 1e-4  # the share of voxels of pure noise that may pass for signal
_ALWAYS_SIGNAL = 100.0  # variances: 10 standard deviations count, however ill the noise is known


@dataclass(frozen=True)
class Noise:
    variance: HostArray  # of each voxel, in one real component. NaN if nothing tells it
    freedom: float  # the degrees of freedom with which that is known

    @classmethod
    def moderated(cls, own: HostArray, freedom: float, counts: HostArray) -> "Noise":
        """From each voxel's `own` variance. Only those that `counts` marks inform the others."""
        from scipy.special import digamma, fdtri, polygamma

        if (count := np.count_nonzero(counts)) < 2:
            return cls(own, freedom)
        logs = np.log(own[counts]) - digamma(freedom / 2) + np.log(freedom / 2)
        # The variance of log χ² with d degrees of freedom is the trigamma function of d/2.
        excess = logs.var(ddof=1) - polygamma(1, freedom / 2)
        priors = np.geomspace(min(_MOST_PRIOR, (count - 1) * freedom), 0.01, 200)
        prior = float(np.interp(excess, polygamma(1, priors / 2), priors))
        typical = np.exp(logs.mean() + digamma(prior / 2) - np.log(prior / 2))
        pooled = (prior * typical + freedom * own) / (prior + freedom)
        is_outlier = own > typical * fdtri(freedom, prior, 1 - 10 * _FALSE_ALARMS)
        return cls(np.where(is_outlier, own, pooled), prior + freedom)

    @property
    def widening(self) -> float:
        """Student's t over the normal quantile, so that ±1.96 deviations cover 95%."""
        from scipy.special import ndtri, stdtrit

        return float(stdtrit(min(self.freedom, 1e6), 0.975) / ndtri(0.975))

    def most_by_chance(self, unknowns: int) -> HostArray:
        """The energy that so many unknowns may explain of noise alone, by the F test."""
        from scipy.special import fdtri

        ratio = fdtri(unknowns, min(self.freedom, 1e6), 1 - _FALSE_ALARMS)
        return np.asarray(min(unknowns * ratio, _ALWAYS_SIGNAL + 3 * unknowns) * self.variance)
