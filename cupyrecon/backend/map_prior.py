"""The prior on the cosine coefficients of coil maps, and the preconditioner of their fit."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cupyrecon.backend.algebra import Algebra, along_axes
from cupyrecon.backend.terms import Array, HostArray, Shape, squared

RIDGE_FLOOR = 1e-6  # of the data's weight on the constant mode


@dataclass(frozen=True)
class Modes:
    """Products of cosines, one for each axis. Coefficients are (coils, all such products)."""

    # For each axis, (places, 2 · count − 1). A product of two cosines reaches twice as high.
    cosines: list[HostArray]
    used: HostArray  # flat indices among all the products
    variances: HostArray  # of the used coefficients, before anything is learnt
    blur: HostArray  # (used, used): how they share what is learnt

    @property
    def counts(self) -> Shape:
        return tuple((cosines.shape[1] + 1) // 2 for cosines in self.cosines)

    @property
    def waves(self) -> list[HostArray]:
        """For each axis, its own cosines: (places, count)."""
        return [own[:, :count] for own, count in zip(self.cosines, self.counts, strict=True)]


class ErrorVariance(NamedTuple):
    """scale · max(excess + constant, least). Each operation would cost a GPU a launch."""

    excess: Array  # in double precision, on the device
    constant: float
    least: float
    scale: float


class SeriesPower(NamedTuple):
    """What a slice's preconditioner takes from the series x. These are on the device."""

    powers: Array  # Σ|x|² over the frames: (slices, *grid)
    own: int  # the slice
    sampled: Array  # Re⟨x, Fᴴ W F x⟩, over all slices


def cosine_gram(weights: HostArray, cosines: Sequence[HostArray], used: HostArray) -> HostArray:
    """Σ weights · mode_i · mode_j over the grid, for `cosines` and `used` modes as in `Modes`.

    It takes cos a · cos b = (cos(a + b) + cos(a − b)) / 2 along each axis.
    """
    entries = along_axes(weights, [own.T / 2 for own in cosines])
    for axis in reversed(range(len(cosines))):
        a, b = np.indices(2 * [(entries.shape[axis] + 1) // 2])
        entries = entries.take(a + b, axis) + entries.take(np.abs(a - b), axis)
    axes = range(entries.ndim)
    matrix = entries.transpose(*axes[::2], *axes[1::2]).reshape(math.isqrt(entries.size), -1)
    return np.asarray(matrix[np.ix_(used, used)])


def _triangular_inverse(lower: HostArray) -> HostArray:
    """By halves. NumPy's general inverse is several times slower, and SciPy's is slow to import."""
    if (half := len(lower) // 2) < 24:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    first = inverse[:half, :half] = _triangular_inverse(lower[:half, :half])
    second = inverse[half:, half:] = _triangular_inverse(lower[half:, half:])
    inverse[half:, :half] = -second @ lower[half:, :half] @ first
    return inverse


class MapPrior:
    """One slice's λ for each mode, and the Cholesky factor L of its preconditioner: the normal
    matrix as if nothing were undersampled. This one works them out on the host.

    The fit's unknown is `scaled`: the coefficients times L, (coils, used modes).

    λ is the data's error variance over the mode's prior variance. The prior starts as that of
    smooth maps, and is learnt from the coefficients, so that close coils get the detail they need.
    """

    # On the device, and spread over all the products of cosines.
    ridge: Array  # λ: (all,)
    factor: Array  # L: (all, used)
    inverse: Array  # L⁻¹: (used, all)

    def __init__(self, modes: Modes, backend: Algebra) -> None:
        self._modes, self._backend, self._variances = modes, backend, modes.variances
        self._uncertainty: Array = None
        self._is_uncertainty_known = False

    @functools.cached_property
    def _waves(self) -> list[Array]:
        return [self._backend.to_device(waves, np.complex64) for waves in self._modes.waves]

    def synthesise(self, scaled: Array, coefficients: Array, maps: Array) -> None:
        """coefficients = scaled · L⁻¹; and maps, (coils, *grid), = their sums of cosines."""
        backend = self._backend
        backend.times_real(scaled, self.inverse, coefficients)
        by_axis = backend.to_device(coefficients).reshape(-1, *self._modes.counts)
        backend.copy_into(maps, backend.along_axes(by_axis, self._waves))

    def analyse(self, maps: Array, coefficients: Array | None, out: Array) -> None:
        """The adjoint of `synthesise`, from `maps` and from λ times any `coefficients`."""
        backend = self._backend
        slope = backend.along_axes(maps, [waves.T for waves in self._waves]).reshape(len(maps), -1)
        if coefficients is not None:
            backend.add_product(slope, self.ridge, coefficients)
        backend.times_real(slope, self.inverse.T, out)

    def _spread(self, values: HostArray) -> Array:
        spread = np.zeros((*values.shape[:-1], math.prod(self._modes.counts)), np.float32)
        spread[..., self._modes.used] = values
        return self._backend.to_device(spread)

    def update(
        self, coefficients: Array, series: SeriesPower, error: ErrorVariance, *, learn: bool
    ) -> None:
        """With `learn`, the next update begins with a step of expectation-maximisation on the
        `coefficients` that it is given."""
        modes, on_host = self._modes, self._backend.to_host
        if self._is_uncertainty_known:
            powers = squared(on_host(coefficients)[:, modes.used]).mean(axis=0) + self._uncertainty
            self._variances = self._variances * (modes.blur @ (powers / self._variances))
        powers = on_host(series.powers).astype(float)
        weights = powers[series.own] * (float(on_host(series.sampled)) / powers.sum())
        gram = cosine_gram(weights, modes.cosines, modes.used)
        variance = error.scale * max(float(on_host(error.excess)) + error.constant, error.least)
        ridge = variance / self._variances + RIDGE_FLOOR * gram[0, 0]
        factor = np.linalg.cholesky(gram + np.diag(ridge))
        inverse = _triangular_inverse(factor)
        self._uncertainty, self._is_uncertainty_known = (
            variance * squared(inverse).sum(axis=0),
            learn,
        )
        self.ridge, self.inverse = self._spread(ridge), self._spread(inverse)
        self.factor = self._spread(factor.T).T
