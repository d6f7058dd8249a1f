"""Smooth functions of space, as sums of slow cosines."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.terms import HostArray, Shape

# Cosines are flat at the ends of their span, and maps are not, so the span reaches further.
_OVERREACH = 0.15


def pixel_places(grid: Shape) -> list[HostArray]:
    """Along each axis, where the field of view is ±0.5."""
    return [(np.arange(n) - n // 2) / n for n in grid]


def blurred(
    values: HostArray, places: Sequence[HostArray], at: Sequence[HostArray], width: float
) -> HostArray:
    """`values`, whose last axes lie at `places`, under a Gaussian of this deviation around `at`."""
    matrices = []
    for old, new in zip(places, at, strict=True):
        bell = np.exp(-(((new[:, None] - old) / width) ** 2) / 2)
        matrices.append(bell / np.maximum(bell.sum(axis=1, keepdims=True), 1))
    return np.asarray(along_axes(values, matrices))


class CosineBasis:
    """The products of cosines, one for each axis, whose frequencies lie within an ellipsoid.

    Places count from the centre, in fields of view; frequencies in cycles per field of view.
    Coefficients are (…, *counts), of which the flat indices `modes` are used.
    """

    def __init__(self, fields: Sequence[float], highest: Sequence[float]) -> None:
        self.spans = [field + _OVERREACH for field in fields]
        pairs = list(zip(highest, self.spans, strict=True))
        self.counts = tuple(int(2 * top * span) + 1 for top, span in pairs)
        cycles = np.ix_(
            *(np.arange(n) / (2 * s) for n, s in zip(self.counts, self.spans, strict=True))
        )
        within = sum((f / top) ** 2 for f, top in zip(cycles, highest, strict=True)) <= 1
        self.modes = np.flatnonzero(within)
        self.frequencies = np.sqrt(functools.reduce(np.add, (f**2 for f in cycles))).ravel()[
            self.modes
        ]

    def waves(self, places: Sequence[HostArray]) -> list[HostArray]:
        """For each axis, its cosines at `places`: (places, count)."""
        return [
            np.cos(np.pi * np.outer(along / span + 0.5, np.arange(count)))
            for along, span, count in zip(places, self.spans, self.counts, strict=True)
        ]

    def gram(self, weights: HostArray, places: Sequence[HostArray]) -> HostArray:
        """Σ weights · mode_i · mode_j over the grid at `places`: (modes, modes)."""
        pairs = [(w[:, :, None] * w[:, None]).reshape(len(w), -1).T for w in self.waves(places)]
        products = along_axes(weights, pairs).reshape(np.repeat(self.counts, 2))
        axes = range(2 * len(self.counts))
        matrix = products.transpose(*axes[::2], *axes[1::2]).reshape(math.prod(self.counts), -1)
        return np.asarray(matrix[np.ix_(self.modes, self.modes)])
