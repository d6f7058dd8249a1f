"""A Gaussian blur over a grid that wraps around, as one matrix for each axis."""

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.algebra import Algebra
from cupyrecon.backend.terms import Array, Shape

_REACH = 4  # deviations. Smaller weights would be denormal numbers, which are slow


def blur_matrices(backend: Algebra, grid: Shape, deviation: float, dtype: DTypeLike) -> list[Array]:
    """For `along_axes`. The `deviation` is in pixels, and each row sums to 1."""
    matrices = []
    for size in grid:
        apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        apart = np.minimum(apart, size - apart) / deviation
        bell = np.exp(-(apart**2) / 2) * (apart < _REACH)
        matrices.append(backend.to_device(bell / bell.sum(axis=1, keepdims=True), dtype))
    return matrices
