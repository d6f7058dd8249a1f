"""The coils' shading, from an image alone.

Shading smears each tissue's peak in the histogram of the image's logarithm. So the smooth field is
sought whose removal gives that histogram the least entropy (after Likar and others, 2001).
"""

import itertools

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.terms import HostArray, Shape

# benchmarks/shading.py measures these.
_MOST_SAMPLES = {2: 96, 3: 40}  # along an axis of an image, and of a volume
_DEGREE = 5  # of the polynomial
_STIFFNESS = 0.02
_WIDTH = 0.03  # of the blur: tissues that differ by less count as one
_BINS_PER_WIDTH = 3
_DARKEST = 0.04  # tissue, as a share of the brightest
_MOST_GAIN = 10.0  # either way


def _binning(size: int, count: int) -> HostArray:
    members = np.arange(size) * count // size == np.arange(count)[:, None]
    return np.asarray(members / members.sum(axis=1, keepdims=True))


def _polynomials(grid: Shape) -> tuple[HostArray, list[HostArray], HostArray]:
    """Products of Legendre polynomials, without the constant: the coefficients of each, the curves
    along each axis that those are of, and each one's degree."""
    curves = [
        np.polynomial.legendre.legvander(np.linspace(-1, 1, n), min(_DEGREE, n - 1)) for n in grid
    ]
    counts = [own.shape[1] for own in curves]
    degrees = np.array(
        [own for own in itertools.product(*map(range, counts)) if sum(own) <= _DEGREE]
    )
    coefficients = np.zeros((len(degrees), *counts))
    coefficients[(np.arange(len(degrees)), *degrees.T)] = 1
    return coefficients[1:], curves, degrees.sum(axis=1)[1:]


def _entropy(logs: HostArray, weights: HostArray) -> tuple[float, HostArray]:
    """That of their blurred histogram, and its gradient."""
    from scipy.ndimage import gaussian_filter1d

    step = _WIDTH / _BINS_PER_WIDTH
    places = (logs - logs.min()) / step + 5 * _BINS_PER_WIDTH
    below, count = places.astype(int), int(places.max()) + 5 * _BINS_PER_WIDTH
    share = weights * (places - below)
    counts = np.bincount(below, weights - share, count) + np.bincount(below + 1, share, count)
    density = gaussian_filter1d(counts, _BINS_PER_WIDTH, mode="constant") + 1e-12
    by_count = -gaussian_filter1d(np.log(density), _BINS_PER_WIDTH, mode="constant")
    return float(-density @ np.log(density)), weights * np.diff(by_count)[below] / step


def evening_factor(magnitudes: HostArray) -> HostArray:
    """What an image or a volume is to be multiplied by. Its mean logarithm in the body is 0."""
    from scipy.ndimage import binary_erosion
    from scipy.optimize import minimize

    grid = magnitudes.shape
    binnings = [_binning(n, min(n, _MOST_SAMPLES[len(grid)])) for n in grid]
    coarse = along_axes(np.asarray(magnitudes, float), binnings)
    # The rim of the body fades for want of tissue, not of sensitivity.
    is_body = binary_erosion(coarse > _DARKEST * np.quantile(coarse, 0.995), border_value=1)
    coefficients, curves, degrees = _polynomials(grid)
    if is_body.sum() < 10 * len(degrees):
        return np.ones(grid, np.float32)
    binned = [binning @ own for binning, own in zip(binnings, curves, strict=True)]
    terms, logs = along_axes(coefficients, binned)[:, is_body], np.log(coarse[is_body])
    weights = np.minimum(1, coarse[is_body] / np.median(coarse[is_body]))  # dark ones are noisy
    weights /= weights.sum()
    ridge = _STIFFNESS * degrees**2.0

    def cost(amounts: HostArray) -> tuple[float, HostArray]:
        entropy, gradient = _entropy(logs - amounts @ terms, weights)
        return entropy + float(amounts @ (ridge * amounts)), 2 * ridge * amounts - terms @ gradient

    amounts = minimize(cost, np.zeros(len(degrees)), method="L-BFGS-B", jac=True).x
    # A polynomial runs wild beyond the tissue that it was fitted to.
    inside, field = amounts @ terms, along_axes(np.tensordot(amounts, coefficients, 1), curves)
    factor = np.exp(inside.mean() - field.clip(inside.min(), inside.max()))
    return np.asarray(factor.clip(1 / _MOST_GAIN, _MOST_GAIN), np.float32)
