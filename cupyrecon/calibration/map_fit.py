"""Smooth coil maps that best explain the data, for a known image series. This part is linear."""

import math

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, squared
from cupyrecon.calibration.basis import CosineBasis, along_axes, blurred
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
        for_those_coils = backend.xp.concatenate([self.transfer] * self._coils_at_once)
        self._convolve = backend.convolution(for_those_coils, None, centre.grid)
        self._waves = [backend.to_device(w, np.complex64) for w in basis.waves(centre.places)]
        self._modes, coils = backend.to_device(basis.modes), len(centre.coil_images)
        self.coefficients = backend.xp.zeros((coils, len(basis.modes)), np.complex64)
        prior = (1 + basis.frequencies**2) ** -3.0
        self._prior = prior * 2 ** len(centre.grid) / (coils * prior.sum())  # for a norm of 1
        self._uncertainty: HostArray | None = None

    def expanded(self, coefficients: Array) -> Array:
        """(coils, *counts), with zeros for the modes that are not used."""
        full = self.backend.xp.zeros(
            (len(coefficients), math.prod(self.basis.counts)), np.complex64
        )
        full[:, self._modes] = coefficients
        return full.reshape(-1, *self.basis.counts)

    def maps(self, coefficients: Array) -> Array:
        return along_axes(self.expanded(coefficients), self._waves, self.backend.xp)

    def _analysed(self, maps: Array) -> Array:
        full = along_axes(maps, [wave.T for wave in self._waves], self.backend.xp)
        return full.reshape(len(maps), -1)[:, self._modes]

    def _learn_prior(self) -> None:
        """One step of expectation-maximisation, shared among modes of like frequency."""
        if self._uncertainty is None:
            return
        powers = self.backend.to_host(squared(self.coefficients).mean(axis=0)) + self._uncertainty
        frequencies = [self.basis.frequencies]
        self._prior = self._prior * blurred(
            powers / self._prior, frequencies, frequencies, _LIKE_FREQUENCIES
        )

    def plan(self, x: Array, variance: float, *, learn: bool) -> None:
        """Set λ, and factor a preconditioner: the normal matrix as if nothing were undersampled."""
        backend, xp, seen = self.backend, self.backend.xp, self.backend.xp.empty_like(x)
        self._learn_prior()
        self._convolve(x, seen)
        passed = xp.vdot(x, seen).real / xp.vdot(x, x).real
        gram = self.basis.gram(
            backend.to_host(squared(x).sum(axis=0) * passed).astype(float), self._places
        )
        ridge = _SMOOTHNESS * variance / self._prior + 1e-6 * gram[0, 0]
        factor = np.linalg.cholesky(gram + np.diag(ridge))
        inverse = _triangular_inverse(factor)
        self._uncertainty = _SMOOTHNESS * variance * squared(inverse).sum(axis=0) if learn else None
        self._ridge = backend.to_device(ridge, np.float32)
        self._factor, self._inverse = (backend.to_device(m, np.float32) for m in (factor, inverse))

    def _times(self, coefficients: Array, real_matrix: Array) -> Array:
        """Their product, without making the matrix complex."""
        parts = self.backend.xp.concatenate([coefficients.real, coefficients.imag]) @ real_matrix
        return parts[: len(coefficients)] + 1j * parts[len(coefficients) :]

    def improve(self, x: Array) -> None:
        """Conjugate gradients on the coefficients times the preconditioner's factor."""
        backend, xp, conjugate = self.backend, self.backend.xp, x.conj()

        def normal(scaled: Array, out: Array) -> None:
            coefficients = self._times(scaled, self._inverse)
            maps = self.maps(coefficients)
            for first in range(0, len(maps), self._coils_at_once):
                coils = slice(first, first + self._coils_at_once)
                images = backend.to_device(maps[coils, None] * x).reshape(-1, *x.shape[1:])
                seen = xp.empty_like(images)
                self._convolve(images, seen)
                maps[coils] = (conjugate * seen.reshape(-1, *x.shape)).sum(axis=1)
            slope = self._analysed(maps) + self._ridge * coefficients
            out[...] = self._times(slope, self._inverse.T)

        matched = xp.stack([(conjugate * own).sum(axis=0) for own in self.coil_images])
        target = self._times(self._analysed(matched), self._inverse.T)
        scaled = self._times(self.coefficients, self._factor)
        conjugate_gradients(normal, target, scaled, _STEPS, backend)
        self.coefficients = self._times(scaled, self._inverse)
