"""The coils' shading, from an image alone.

Within a tissue, the slope of the image's logarithm is that of the shading. So a smooth field is
fitted to those slopes, by a robust fit that passes over the edges between tissues (after Zheng and
others, 2009). It leaves the contrast across edges as it is.
"""

import itertools

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.terms import HostArray

_MOST_SAMPLES = 96, 40  # along an axis of an image, and of a volume
_DEGREE = 5  # of the polynomial. See benchmarks/shading.py for these constants
_STIFFNESS = 3e-5
_ROUNDS = 12
_DARKEST, _MOST_GAIN = 0.04, 10.0  # tissue, as a share of the brightest; and the factor, either way


def _binning(size: int, count: int) -> HostArray:
    members = np.arange(size) * count // size == np.arange(count)[:, None]
    return np.asarray(members / members.sum(axis=1, keepdims=True))


def _slopes(logs: HostArray, is_body: HostArray, terms: HostArray) -> tuple[HostArray, HostArray]:
    """Between neighbours in the body: the differences of each term, and of the `logs`."""
    rows, values = [], []
    for axis in range(logs.ndim):
        both = np.delete(is_body, 0, axis) & np.delete(is_body, -1, axis)
        rows.append(np.diff(terms, axis=axis)[both])
        values.append(np.diff(logs, axis=axis)[both])
    return np.concatenate(rows), np.concatenate(values)


def evening_factor(magnitudes: HostArray) -> HostArray:
    """What an image or a volume is to be multiplied by. Its mean logarithm in the body is 0."""
    from scipy.ndimage import binary_erosion

    grid = magnitudes.shape
    binnings = [_binning(n, min(n, _MOST_SAMPLES[len(grid) == 3])) for n in grid]
    coarse = along_axes(np.asarray(magnitudes, float), binnings)
    # The rim of the body fades for want of tissue, not of sensitivity.
    is_body = binary_erosion(coarse > _DARKEST * np.quantile(coarse, 0.995), border_value=1)
    curves = [
        np.polynomial.legendre.legvander(np.linspace(-1, 1, n), min(_DEGREE, n - 1)) for n in grid
    ]
    degrees = [
        own
        for own in itertools.product(*(range(c.shape[1]) for c in curves))
        if 0 < sum(own) <= _DEGREE
    ]
    selectors = np.zeros((len(degrees), *(own.shape[1] for own in curves)))
    selectors[(np.arange(len(degrees)), *np.transpose(degrees))] = 1
    terms = along_axes(selectors, [b @ c for b, c in zip(binnings, curves, strict=True)])
    rows, slopes = _slopes(np.log(np.where(is_body, coarse, 1)), is_body, np.moveaxis(terms, 0, -1))
    if len(slopes) < 10 * len(degrees):
        return np.ones(grid, np.float32)
    ridge = _STIFFNESS * np.diag(np.sum(degrees, axis=1) ** 2.0) / max(coarse.shape) ** 2
    weights, amounts = np.ones(len(slopes)), np.zeros(len(degrees))
    for _ in range(_ROUNDS):
        misses = np.abs(slopes - rows @ amounts)
        weights = 1 / (1 + (misses / (2 * np.median(misses) + 1e-6)) ** 2) ** 2
        weighted = rows.T * (weights / weights.sum())
        amounts = np.linalg.solve(weighted @ rows + ridge, weighted @ slopes)
    inside = np.tensordot(amounts, terms, 1)[is_body]
    # A polynomial runs wild beyond the body.
    field = np.clip(
        along_axes(np.tensordot(amounts, selectors, 1), curves), inside.min(), inside.max()
    )
    return np.asarray(np.exp(inside.mean() - field).clip(1 / _MOST_GAIN, _MOST_GAIN), np.float32)
