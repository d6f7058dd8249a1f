"""What taking magnitudes does to a curve: it loses its sign, and noise lifts it off zero."""

import functools
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.fitting.curves import Curves
from cupyrecon.fitting.estimates import Estimates, estimates_of
from cupyrecon.fitting.fitter import LinearFit, best_fit
from cupyrecon.fitting.linear import energy
from cupyrecon.fitting.model import maps_at
from cupyrecon.fitting.search import search

RAYLEIGH_VARIANCE = 2 - np.pi / 2  # of the magnitude of noise alone, over that of one component
_FLOOR_ROUNDS = 4  # at an SNR of 10, more change nine T2s in ten by under 0.5%
_NULL_OFFSETS = (-1, 0, 1, 2)  # from the smallest sample. Noise may make its neighbour smaller


def _likely_polarities(curves: Curves, y: Array) -> list[tuple[Array, Array]]:
    """The two signed curves that fit best in the coarse search, each with its start."""
    xp, voxels = curves.xp, curves.xp.arange(y.shape[1])
    ranks = curves.backend.to_device(curves.backend.to_host(curves.times)[:, 0].argsort().argsort())

    def signed(negatives: Array) -> Array:
        return xp.where(ranks[:, None] < negatives, -y, y)

    smallest = ranks[xp.argmin(y, axis=0)]
    negatives = xp.stack([smallest + offset for offset in _NULL_OFFSETS])
    found = [search(curves, signed(own)) for own in negatives]
    starts = xp.stack([start for start, _ in found], axis=1)
    scores = xp.stack([score for _, score in found])
    scores = xp.where((negatives >= 0) & (negatives <= len(y)), scores, -1.0)
    likely = []
    for _ in range(2):
        best = xp.argmax(scores, axis=0)
        scores[best, voxels] = -2.0
        likely.append((signed(negatives[best, voxels]), starts[:, best, voxels]))
    return likely


def with_signs(curves: Curves, y: Array) -> tuple[Estimates, Array]:
    """A recovery is negative until its null. Each likely place of the null is tried, and the two
    best are fitted (after Barral and others, 2010). Returns the fitted magnitudes too."""
    xp, likely = curves.xp, _likely_polarities(curves, y)
    first, second = (best_fit(curves, own, start) for own, start in likely)
    is_second = (second.cost < first.cost) | ~xp.isfinite(first.cost)
    signed = xp.where(is_second, likely[1][0], likely[0][0])
    best = LinearFit.at(curves, signed, xp.where(is_second, second.places, first.places))
    one, other = (maps_at(curves.model, own.places, own.amplitudes, xp) for own in (first, second))
    estimates = replace(
        estimates_of(curves, signed, best),
        rivals={name: one[name] - other[name] for name in one},
        lead=abs(first.cost - second.cost),
    )
    return estimates, abs(signed - best.residual)


@functools.cache
def _rice_table() -> tuple[HostArray, HostArray]:
    """(mean − signal) / σ of a Rice distribution, against σ / (σ + signal)."""
    from scipy.special import i0e, i1e

    shares = np.linspace(0, 1, 257)
    snr = 1 / shares[1:] - 1
    z = snr**2 / 4
    mean = np.sqrt(np.pi / 2) * ((1 + 2 * z) * i0e(z) + 2 * z * i1e(z))
    return shares, np.append(0, mean - snr)


def above_floor(
    curves: Curves, y: Array, freedom: int, noise: Array | None
) -> tuple[Estimates, Array]:
    """Fits the mean of the Rice distribution, by taking its excess over the signal off the data, in
    turns with the fit. Unless it is given, the `noise` is that of each voxel's own residual.

    Returns the fitted magnitudes too.
    """
    xp = curves.xp
    shares, excesses = map(curves.backend.to_device, _rice_table())
    fit = best_fit(curves, y)
    lowered, spread = y, xp.ones((len(y), 1))  # the variance of each sample, over σ²
    for _ in range(_FLOOR_ROUNDS if freedom or noise is not None else 0):
        sigma = xp.sqrt(fit.cost / (freedom * spread.mean(axis=0))) if noise is None else noise
        snr = abs(lowered - fit.residual) / (sigma + 1e-290)
        excess = xp.interp(1 / (1 + snr), shares, excesses)
        # The mean square is signal² + 2σ².
        spread = xp.clip(2 - excess * (2 * snr + excess), RAYLEIGH_VARIANCE, 1)
        lowered = y - sigma * excess
        fit = best_fit(curves, lowered, fit.places)
    estimates = estimates_of(curves, lowered, fit)
    estimates = replace(estimates, cost=fit.cost / spread.mean(axis=0), energy=energy(y))
    return estimates, y - fit.residual
