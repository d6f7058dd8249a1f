"""Smooth coil maps that best explain the data, for a known image series. This part is linear."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, squared
from cupyrecon.calibration.basis import CosineBasis, blurred
from cupyrecon.calibration.centre import Centre
from cupyrecon.solvers.quadratic import conjugate_gradients

_STEPS = 4  # of conjugate gradients, each time
_SMOOTHNESS = 3.0  # the prior's weight over the Bayesian one: errors here are not independent
_LIKE_FREQUENCIES = 0.35  # cycles per field of view; modes this close share their prior
_IMAGES_AT_ONCE = 16  # fewer are not worth a call, and more leave the cache


def _triangular_inverse(lower: HostArray) -> HostArray:
    """By halves. NumPy's general inverse is several times slower, and SciPy's is slow to import."""
    if (half := len(lower) // 2) < 24:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    first = inverse[:half, :half] = _triangular_inverse(lower[:half, :half])
    second = inverse[half:, half:] = _triangular_inverse(lower[half:, half:])
    inverse[half:, :half] = -second @ lower[half:, :half] @ first
    return inverse


class _Prior:
    """One slice's λ for each mode, and its preconditioner: the normal matrix as if nothing were
    undersampled. Its arrays are on the device, and cover all of the basis's coefficients.

    λ is the data's error variance over the mode's prior variance. The prior starts as that of
    smooth maps, and is learnt from the coefficients, so that close coils get the detail they need.
    """

    def __init__(self, basis: CosineBasis, coils: int, backend: Backend) -> None:
        self._basis, self._backend = basis, backend
        prior = (1 + basis.frequencies**2) ** -3.0
        self._variances = prior * 2 ** len(basis.counts) / (coils * prior.sum())  # for a norm of 1
        self._uncertainty: HostArray | None = None

    def _spread(self, values: HostArray) -> Array:
        """On the device, with its last axis spread from the modes to all the coefficients."""
        spread = np.zeros((*values.shape[:-1], math.prod(self._basis.counts)), np.float32)
        spread[..., self._basis.modes] = values
        return self._backend.to_device(spread)

    def learn(self, coefficients: Array) -> None:
        """One step of expectation-maximisation, shared among modes of like frequency."""
        if self._uncertainty is None:
            return
        used = self._backend.to_host(coefficients)[:, self._basis.modes]
        powers = squared(used).mean(axis=0) + self._uncertainty
        frequencies = [self._basis.frequencies]
        self._variances = self._variances * blurred(
            powers / self._variances, frequencies, frequencies, _LIKE_FREQUENCIES
        )

    def plan(self, gram: HostArray, variance: float, *, learn: bool) -> None:
        ridge = _SMOOTHNESS * variance / self._variances + 1e-6 * gram[0, 0]
        factor = np.linalg.cholesky(gram + np.diag(ridge))
        inverse = _triangular_inverse(factor)
        self._uncertainty = _SMOOTHNESS * variance * squared(inverse).sum(axis=0) if learn else None
        self.ridge, self.inverse = self._spread(ridge), self._spread(inverse)
        self.factor = self._spread(factor.T).T


class MapFit:
    """min Σ_frames ‖W^½ (F(S x) − y)‖² + Σ_modes λ |coefficient|², over each coil's map S."""

    def __init__(self, centre: Centre, basis: CosineBasis, backend: Backend) -> None:
        self.backend, self.basis, self._centre = backend, basis, centre
        self.coil_images = backend.to_device(centre.coil_images)
        self.transfer = backend.to_device(centre.transfer)
        self._coils_at_once = max(1, _IMAGES_AT_ONCE // len(centre.transfer))
        for_those_coils = backend.to_device(np.concatenate([centre.transfer] * self._coils_at_once))
        self._convolve = centre.planned(for_those_coils, None, backend)
        self._waves = [backend.to_device(w, np.complex64) for w in basis.waves(centre.places)]
        coils, count = len(centre.coil_images), math.prod(basis.counts)
        # For every product of the basis's cosines, in one slice after another. Those that are not
        # among its modes stay 0.
        self.coefficients = backend.xp.zeros((coils, centre.slices * count), np.complex64)
        self._columns = [slice(n * count, (n + 1) * count) for n in range(centre.slices)]
        self._priors = [_Prior(basis, coils, backend) for _ in self._columns]

    def maps(self, coefficients: Array) -> Array:
        maps = self.backend.along_axes(coefficients.reshape(-1, *self.basis.counts), self._waves)
        return maps.reshape(len(coefficients), *self.coil_images.shape[2:])

    def _analysed(self, maps: Array) -> Array:
        """The adjoint of `maps`."""
        apart, waves = maps.reshape(-1, *self._centre.grid), [wave.T for wave in self._waves]
        return self.backend.along_axes(apart, waves).reshape(len(maps), -1)

    def _times(self, rows: Array, matrices: Sequence[Array]) -> Array:
        """Each slice's columns of `rows`, times its own real matrix."""
        if len(matrices) == 1:
            return self.backend.times_real(rows, matrices[0])
        own = np.linspace(0, rows.shape[1], len(matrices) + 1, dtype=int).tolist()
        pieces = zip(own, own[1:], matrices, strict=False)
        products = [self.backend.times_real(rows[:, a:b], matrix) for a, b, matrix in pieces]
        return self.backend.xp.concatenate(products, axis=1)

    def plan(self, x: Array, variance: float, *, learn: bool) -> None:
        """Set λ, and factor the preconditioners."""
        backend, centre, seen = self.backend, self._centre, self.backend.xp.empty_like(x)
        self._convolve(x, seen)
        power = backend.to_host(backend.power(x, 0)).astype(float)
        passed = float(backend.to_host(backend.inner(x, seen))) / power.sum()
        each = zip(self._priors, self._columns, centre.by_slice(power)[0], strict=True)
        for prior, columns, own in each:
            prior.learn(self.coefficients[:, columns])
            prior.plan(self.basis.gram(own * passed, centre.places), variance, learn=learn)
        first, *others = (prior.ridge for prior in self._priors)
        self._ridge = backend.xp.concatenate([first, *others]) if others else first

    def improve(self, x: Array) -> None:
        """Conjugate gradients on the coefficients times the preconditioner's factor."""
        backend, times, conjugate = self.backend, self._times, self.backend.conjugate(x)
        inverses, factors = zip(*((own.inverse, own.factor) for own in self._priors), strict=True)
        transposes = [inverse.T for inverse in inverses]

        def match(images: Array, maps: Array) -> None:
            """maps = Σ_frames conj(x) · images, for each coil."""
            backend.multiply(conjugate, images, sum_axis=1, out=maps)

        def groups_of(maps: Array) -> Iterator[slice]:
            return (
                slice(n, n + self._coils_at_once) for n in range(0, len(maps), self._coils_at_once)
            )

        def normal(scaled: Array, out: Array) -> None:
            coefficients = times(scaled, inverses)
            maps = self.maps(coefficients)
            for coils in groups_of(maps):
                images = backend.to_device(backend.multiply(maps[coils, None], x))
                seen = backend.xp.empty_like(images)
                self._convolve(images.reshape(-1, *x.shape[1:]), seen.reshape(-1, *x.shape[1:]))
                match(seen, maps[coils])
            slope = self._analysed(maps)
            backend.add_product(slope, self._ridge, coefficients)
            out[...] = times(slope, transposes)

        matched = backend.xp.empty((len(self.coil_images), *x.shape[1:]), x.dtype)
        for coils in groups_of(matched):
            match(self.coil_images[coils], matched[coils])
        target = times(self._analysed(matched), transposes)
        scaled = times(self.coefficients, factors)
        conjugate_gradients(normal, target, scaled, _STEPS, backend)
        self.coefficients = times(scaled, inverses)
