"""Smooth coil maps that best explain the data, for a known image series. This part is linear."""

import math
from collections.abc import Iterator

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


class MapFit:
    """min Σ_frames ‖W^½ (F(S x) − y)‖² + Σ_modes λ |coefficient|², over each coil's map S.

    λ is the data's error variance over the mode's prior variance. The prior starts as that of
    smooth maps, and is learnt from the coefficients, so that close coils get the detail they need.
    """

    def __init__(self, centre: Centre, basis: CosineBasis, backend: Backend) -> None:
        self.backend, self.basis, self._places = backend, basis, centre.places
        self.coil_images = backend.to_device(centre.coil_images)
        self.transfer = backend.to_device(centre.transfer)
        self._coils_at_once = max(1, _IMAGES_AT_ONCE // len(centre.transfer))
        for_those_coils = backend.to_device(np.concatenate([centre.transfer] * self._coils_at_once))
        self._convolve = backend.convolution(for_those_coils, None, centre.grid)
        self._waves = [backend.to_device(w, np.complex64) for w in basis.waves(centre.places)]
        coils = len(centre.coil_images)
        # For every product of the basis's cosines. Those that are not among its modes stay 0.
        self.coefficients = backend.xp.zeros((coils, math.prod(basis.counts)), np.complex64)
        prior = (1 + basis.frequencies**2) ** -3.0
        self._prior = prior * 2 ** len(centre.grid) / (coils * prior.sum())  # for a norm of 1
        self._uncertainty: HostArray | None = None

    def maps(self, coefficients: Array) -> Array:
        return self.backend.along_axes(coefficients.reshape(-1, *self.basis.counts), self._waves)

    def _analysed(self, maps: Array) -> Array:
        """The adjoint of `maps`."""
        return self.backend.along_axes(maps, [wave.T for wave in self._waves]).reshape(
            len(maps), -1
        )

    def _spread(self, values: HostArray) -> Array:
        """On the device, with its last axis spread from the modes to all the coefficients."""
        spread = np.zeros((*values.shape[:-1], self.coefficients.shape[1]), np.float32)
        spread[..., self.basis.modes] = values
        return self.backend.to_device(spread)

    def _learn_prior(self) -> None:
        """One step of expectation-maximisation, shared among modes of like frequency."""
        if self._uncertainty is None:
            return
        used = self.backend.to_host(self.coefficients)[:, self.basis.modes]
        powers = squared(used).mean(axis=0) + self._uncertainty
        frequencies = [self.basis.frequencies]
        self._prior = self._prior * blurred(
            powers / self._prior, frequencies, frequencies, _LIKE_FREQUENCIES
        )

    def plan(self, x: Array, variance: float, *, learn: bool) -> None:
        """Set λ, and factor a preconditioner: the normal matrix as if nothing were undersampled."""
        backend, seen = self.backend, self.backend.xp.empty_like(x)
        self._learn_prior()
        self._convolve(x, seen)
        power = backend.to_host(backend.power(x, 0)).astype(float)
        passed = float(backend.to_host(backend.inner(x, seen))) / power.sum()
        gram = self.basis.gram(power * passed, self._places)
        ridge = _SMOOTHNESS * variance / self._prior + 1e-6 * gram[0, 0]
        factor = np.linalg.cholesky(gram + np.diag(ridge))
        inverse = _triangular_inverse(factor)
        self._uncertainty = _SMOOTHNESS * variance * squared(inverse).sum(axis=0) if learn else None
        self._ridge, self._inverse = self._spread(ridge), self._spread(inverse)
        self._factor = self._spread(factor.T).T

    def improve(self, x: Array) -> None:
        """Conjugate gradients on the coefficients times the preconditioner's factor."""
        backend, times, conjugate = self.backend, self.backend.times_real, self.backend.conjugate(x)

        def match(images: Array, maps: Array) -> None:
            """maps = Σ_frames conj(x) · images, for each coil."""
            backend.multiply(conjugate, images, sum_axis=1, out=maps)

        def groups_of(maps: Array) -> Iterator[slice]:
            return (
                slice(n, n + self._coils_at_once) for n in range(0, len(maps), self._coils_at_once)
            )

        def normal(scaled: Array, out: Array) -> None:
            coefficients = times(scaled, self._inverse)
            maps = self.maps(coefficients)
            for coils in groups_of(maps):
                images = backend.to_device(backend.multiply(maps[coils, None], x))
                seen = backend.xp.empty_like(images)
                self._convolve(images.reshape(-1, *x.shape[1:]), seen.reshape(-1, *x.shape[1:]))
                match(seen, maps[coils])
            slope = self._analysed(maps)
            backend.add_product(slope, self._ridge, coefficients)
            out[...] = times(slope, self._inverse.T)

        matched = backend.xp.empty((len(self.coil_images), *x.shape[1:]), x.dtype)
        for coils in groups_of(matched):
            match(self.coil_images[coils], matched[coils])
        target = times(self._analysed(matched), self._inverse.T)
        scaled = times(self.coefficients, self._factor)
        conjugate_gradients(normal, target, scaled, _STEPS, backend)
        self.coefficients = times(scaled, self._inverse)
