"""From estimates to maps: the noise level, the deviations, and which voxels are NaN."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.fitting.estimates import Estimates
from cupyrecon.fitting.magnitudes import RAYLEIGH_VARIANCE
from cupyrecon.fitting.maps import Maps
from cupyrecon.fitting.noise import Noise

_ROUNDING = 1e-7  # of the signal: the least noise that single precision leaves
_FAINT, _CLEAN = 0.02, 0.02  # of the bright voxels' signal; and a misfit
_MOST_RELATIVE = 0.5  # of a positive quantity: beyond this deviation, its interval includes zero


@dataclass(frozen=True)
class Criteria:
    """What a voxel must show to count as fitted."""

    freedom: int  # the real numbers in its curve, less the unknowns
    frames: int
    unknowns: int  # that the evidence of a signal is weighed against; 0 if no signal is an answer
    is_magnitude: bool = False
    has_floor: bool = False  # the fit allows for it, so its residual tells the noise in air too
    drops_faint: bool = False  # see `_is_faint`
    positive: Collection[str] = ()  # the maps that are known only if they differ from zero


def _is_faint(estimates: Estimates) -> HostArray:
    """A reconstruction takes the noise out of the air, and leaves faint copies of the body's curves
    there. Those pass for signal. A true one that is so faint is kept if it fits cleanly."""
    energies = estimates.energy[np.isfinite(estimates.energy)]
    bright = np.quantile(energies, 0.99) if len(energies) else 0
    is_rough = estimates.cost > _CLEAN**2 * estimates.energy
    return np.asarray((estimates.energy < _FAINT**2 * bright) & is_rough)


def _has_signal(estimates: Estimates, noise: Noise, criteria: Criteria) -> HostArray:
    """If nothing tells the noise, all have."""
    is_noise = np.zeros(len(noise.variance), bool)
    if criteria.drops_faint:
        is_noise |= _is_faint(estimates)
    if criteria.unknowns:
        is_noise |= estimates.evidence < noise.most_by_chance(criteria.unknowns)
    if criteria.is_magnitude:  # those of noise alone have a mean, which a curve would fit
        share = 1 if criteria.has_floor else RAYLEIGH_VARIANCE
        is_noise |= share * estimates.energy < noise.most_by_chance(2 * criteria.frames)
    return ~is_noise


def _noise(estimates: Estimates, criteria: Criteria, given: float | None) -> Noise:
    if given or not criteria.freedom:
        return Noise(np.full(len(estimates.cost), (given or np.nan) ** 2), np.inf)
    least = _ROUNDING**2 * estimates.energy / criteria.frames
    own = np.maximum(estimates.cost / criteria.freedom, least)
    is_fitted = np.isfinite(own) & (own > 0)
    noise = Noise.moderated(own, criteria.freedom, is_fitted)
    # The air of a reconstruction has another noise than the body, so it is then left out.
    is_body = is_fitted & _has_signal(estimates, noise, criteria)
    if is_body.sum() in (0, is_fitted.sum()):
        return noise
    of_body = Noise.moderated(own, criteria.freedom, is_body)
    return Noise(np.where(is_body, of_body.variance, np.inf), of_body.freedom)


def _of_rival(estimates: Estimates, name: str, noise: Noise) -> HostArray:
    """The variance that a second fit adds, by the probability that it is the right one."""
    if not estimates.lead.any():
        return np.zeros(1)
    probability = 1 / (1 + np.exp(estimates.lead / (2 * noise.variance)))
    return np.asarray(np.nan_to_num(probability * estimates.rivals[name] ** 2, posinf=0))


def maps_of(estimates: Estimates, criteria: Criteria, given_noise: float | None) -> Maps:
    with np.errstate(all="ignore"):
        noise = _noise(estimates, criteria, given_noise)
        is_fitted = np.isfinite(estimates.misfit) & _has_signal(estimates, noise, criteria)
        is_fitted &= ~np.isinf(noise.variance)
        values, deviations = {}, {}
        for name, value in estimates.values.items():
            variance = estimates.variances[name] * noise.variance
            deviation = np.sqrt(variance + _of_rival(estimates, name, noise))
            is_known = is_fitted & np.isfinite(value)
            is_known &= estimates.held_back[name] <= np.nan_to_num(deviation)
            if name in criteria.positive:
                is_known &= (value > 0) & ~(deviation > _MOST_RELATIVE * value)
            values[name] = np.where(is_known, value, np.nan)
            deviations[name] = np.where(is_known, noise.widening * deviation, np.nan)
        misfit = np.where(is_fitted, estimates.misfit, np.nan)
        sigma = np.sqrt(np.where(is_fitted, noise.variance, np.nan))
        return Maps(values, deviations, misfit, sigma)
