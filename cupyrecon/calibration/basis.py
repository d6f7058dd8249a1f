"""Smooth functions of space, as sums of slow cosines."""

import functools
from collections.abc import Sequence

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.map_prior import cosine_gram
from cupyrecon.backend.terms import HostArray, Shape

# Cosines are flat at the ends of their span, and maps are not, so the span reaches further.
_OVERREACH = 0.15


def pixel_places(grid: Shape) -> list[HostArray]:
    """Along each axis, where the field of view is ±0.5."""
    return [(np.arange(n) - n // 2) / n for n in grid]


def blur_matrix(places: HostArray, at: HostArray, width: float) -> HostArray:
    """From values at `places` to their means under a Gaussian of this deviation around `at`."""
    bell = np.exp(-(((at[:, None] - places) / width) ** 2) / 2)
    return np.asarray(bell / np.maximum(bell.sum(axis=1, keepdims=True), 1))


def blurred(
    values: HostArray, places: Sequence[HostArray], at: Sequence[HostArray], width: float
) -> HostArray:
    """`blur_matrix` along each of the last axes of `values`."""
    matrices = [blur_matrix(old, new, width) for old, new in zip(places, at, strict=True)]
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

    def waves(self, places: Sequence[HostArray], counts: Shape | None = None) -> list[HostArray]:
        """For each axis, its cosines at `places`, or so many of them: (places, count)."""
        return [
            np.cos(np.pi * np.outer(along / span + 0.5, np.arange(count)))
            for along, span, count in zip(places, self.spans, counts or self.counts, strict=True)
        ]

    def product_waves(self, places: Sequence[HostArray]) -> list[HostArray]:
        """`waves`, on up to the frequencies that the product of two has."""
        return self.waves(places, tuple(2 * count - 1 for count in self.counts))

    def gram(self, weights: HostArray, places: Sequence[HostArray]) -> HostArray:
        """Σ weights · mode_i · mode_j over the grid at `places`: (modes, modes)."""
        return cosine_gram(weights, self.product_waves(places), self.modes)
