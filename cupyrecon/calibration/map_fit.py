"""Smooth coil maps that best explain the data, for a known image series. This part is linear."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.map_prior import Modes
from cupyrecon.backend.terms import Array, LinearMap
from cupyrecon.calibration.basis import CosineBasis, blur_matrix
from cupyrecon.calibration.centre import Centre
from cupyrecon.solvers.quadratic import conjugate_gradients

_STEPS = 4  # of conjugate gradients, each time
_SMOOTHNESS = 3.0  # the prior's weight over the Bayesian one: errors here are not independent
_LIKE_FREQUENCIES = 0.35  # cycles per field of view; modes this close share their prior
_IMAGES_AT_ONCE = 16  # fewer are not worth a call, and more leave the cache


def _smooth_modes(basis: CosineBasis, centre: Centre) -> Modes:
    prior, frequencies = (1 + basis.frequencies**2) ** -3.0, basis.frequencies
    for_unit_norm = 2 ** len(basis.counts) / (len(centre.coil_images) * prior.sum())
    return Modes(
        cosines=basis.product_waves(centre.places),
        used=basis.modes,
        variances=prior * for_unit_norm,
        blur=blur_matrix(frequencies, frequencies, _LIKE_FREQUENCIES),
    )


class MapFit:
    """min Σ_frames ‖W^½ (F(S x) − y)‖² + Σ_modes λ |coefficient|², over each coil's map S."""

    def __init__(self, centre: Centre, basis: CosineBasis, backend: Backend) -> None:
        self.backend, self.basis, self._centre = backend, basis, centre
        self.coil_images = backend.to_device(centre.coil_images)
        self.transfer = backend.to_device(centre.transfer)
        self._waves = [backend.to_device(w, np.complex64) for w in basis.waves(centre.places)]
        coils, count = len(centre.coil_images), math.prod(basis.counts)
        # For every product of the basis's cosines, in one slice after another. Those that are not
        # among its modes stay 0.
        self.coefficients = backend.xp.zeros((coils, centre.slices * count), np.complex64)
        self._columns = [slice(n * count, (n + 1) * count) for n in range(centre.slices)]
        modes = _smooth_modes(basis, centre)
        self._priors = [backend.map_prior(modes) for _ in self._columns]

    def maps(self, coefficients: Array) -> Array:
        maps = self.backend.along_axes(coefficients.reshape(-1, *self.basis.counts), self._waves)
        return maps.reshape(len(coefficients), *self.coil_images.shape[2:])

    def _analysed(self, maps: Array) -> Array:
        """The adjoint of `maps`."""
        apart, waves = maps.reshape(-1, *self._centre.grid), [wave.T for wave in self._waves]
        return self.backend.along_axes(apart, waves).reshape(len(maps), -1)

    def _times(self, rows: Array, matrices: Sequence[Array], out: Array | None = None) -> Array:
        """Each slice's columns of `rows`, times its own real matrix."""
        taken, given = matrices[0].shape
        if out is None:
            out = self.backend.xp.empty((len(rows), len(matrices) * given), rows.dtype)
        for n, matrix in enumerate(matrices):
            own = rows[:, n * taken : (n + 1) * taken]
            self.backend.times_real(own, matrix, out[:, n * given : (n + 1) * given])
        return out

    def _groups_of_coils(self) -> Iterator[slice]:
        coils, count = len(self.coil_images), max(1, _IMAGES_AT_ONCE // len(self.transfer))
        return (slice(first, first + count) for first in range(0, coils, count))

    @functools.cached_property
    def _convolve(self) -> LinearMap:
        """Fᴴ W F, on the series of as many coils as one group has."""
        count = next(self._groups_of_coils()).stop
        transfer = self._centre.transfer
        repeated = (
            self.backend.to_device(np.concatenate([transfer] * count))
            if count > 1
            else self.transfer
        )
        return self._centre.planned(repeated, None, self.backend)

    def _normal_of_maps(self, x: Array) -> tuple[LinearMap, Array]:
        """S ↦ Σ_frames conj(x) Fᴴ W F (x S) for each coil's map, and Σ_frames conj(x) Fᴴ W y."""
        backend, centre = self.backend, self._centre
        if centre.factors is None and (
            fused := backend.fused_terms(self.transfer[None], x[:, None], None, centre.grid)
        ):
            return fused, backend.multiply(x, self.coil_images, conjugate=True, sum_axis=1)
        conjugate = backend.conjugate(x)

        def by_groups(maps: Array, out: Array) -> None:
            for coils in self._groups_of_coils():
                images = backend.to_device(backend.multiply(maps[coils, None], x))
                seen = backend.xp.empty_like(images)
                self._convolve(images.reshape(-1, *x.shape[1:]), seen.reshape(-1, *x.shape[1:]))
                backend.multiply(conjugate, seen, sum_axis=1, out=out[coils])

        matched = backend.xp.empty((len(self.coil_images), *x.shape[1:]), x.dtype)
        for coils in self._groups_of_coils():
            backend.multiply(conjugate, self.coil_images[coils], sum_axis=1, out=matched[coils])
        return by_groups, matched

    def plan(self, x: Array, variance: Array, *, learn: bool) -> None:
        """Set λ, and factor the preconditioners. `variance` is that of one sample's error."""
        backend, seen = self.backend, self.backend.xp.empty_like(x)
        self._convolve(x, seen)
        energy, error = backend.inner(x, x), _SMOOTHNESS * variance
        passed = backend.ratio(backend.inner(x, seen), energy, energy, 0)
        powers = self._centre.by_slice(backend.power(x, 0))[0]
        for prior, columns, power in zip(self._priors, self._columns, powers, strict=True):
            prior.update(self.coefficients[:, columns], power, passed, error, learn=learn)
        first, *others = (prior.ridge for prior in self._priors)
        self._ridge = backend.xp.concatenate([first, *others]) if others else first

    def improve(self, x: Array) -> None:
        """Conjugate gradients on the coefficients times the preconditioner's factor."""
        backend, times = self.backend, self._times
        inverses, factors = zip(*((own.inverse, own.factor) for own in self._priors), strict=True)
        transposes = [inverse.T for inverse in inverses]
        normal_of_maps, matched = self._normal_of_maps(x)
        target = times(self._analysed(matched), transposes)

        def normal(scaled: Array, out: Array) -> None:
            coefficients = times(scaled, inverses)
            normal_of_maps(backend.to_device(self.maps(coefficients)), matched)
            slope = self._analysed(matched)
            backend.add_product(slope, self._ridge, coefficients)
            times(slope, transposes, out)

        scaled = times(self.coefficients, factors)
        conjugate_gradients(normal, target, scaled, _STEPS, backend)
        self.coefficients = times(scaled, inverses)
