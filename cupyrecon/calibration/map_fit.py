"""Smooth coil maps that best explain the data, for a known image series. This part is linear."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.map_prior import ErrorVariance, Modes, SeriesPower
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
        coils, modes = len(centre.coil_images), _smooth_modes(basis, centre)
        self._priors = [backend.map_prior(modes) for _ in range(centre.slices)]
        # For every product of the basis's cosines. Those that are not among its modes stay 0.
        self.coefficients = backend.xp.zeros(
            (coils, centre.slices, math.prod(basis.counts)), np.complex64
        )
        self.maps: Array = None  # (coils, *the images' grid), once they have been fitted

    def _groups_of_coils(self) -> Iterator[slice]:
        coils, count = len(self.coil_images), max(1, _IMAGES_AT_ONCE // len(self.transfer))
        return (slice(first, first + count) for first in range(0, coils, count))

    @functools.cached_property
    def _convolve(self) -> LinearMap:
        """Fᴴ W F, on the series of as many coils as one group has."""
        transfer = self.transfer
        if (count := next(self._groups_of_coils()).stop) > 1:
            transfer = self.backend.to_device(np.concatenate([self._centre.transfer] * count))
        return self._centre.planned(transfer, None, self.backend)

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

    def plan(self, x: Array, error: ErrorVariance, *, learn: bool) -> None:
        """Set λ, and factor the preconditioners. `error` is that of one sample."""
        backend, seen = self.backend, self.backend.xp.empty_like(x)
        self._convolve(x, seen)
        sampled, error = backend.inner(x, seen), error._replace(scale=_SMOOTHNESS * error.scale)
        powers = self._centre.by_slice(backend.power(x, 0))[0]
        for n, prior in enumerate(self._priors):
            series = SeriesPower(powers, n, sampled)
            prior.update(self.coefficients[:, n], series, error, learn=learn)

    def _synthesised(self, scaled: Array) -> Array:
        """The maps, and also the `coefficients`."""
        maps = self.backend.xp.empty((len(scaled), *self.coil_images.shape[2:]), scaled.dtype)
        for n, prior in enumerate(self._priors):
            prior.synthesise(
                scaled[:, n], self.coefficients[:, n], self._centre.by_slice(maps)[:, n]
            )
        return maps

    def _analyse(self, maps: Array, out: Array, *, with_ridge: bool) -> None:
        for n, prior in enumerate(self._priors):
            coefficients = self.coefficients[:, n] if with_ridge else None
            prior.analyse(self._centre.by_slice(maps)[:, n], coefficients, out[:, n])

    def improve(self, x: Array) -> None:
        """Conjugate gradients on the coefficients times the preconditioner's factor."""
        backend, (normal_of_maps, seen) = self.backend, self._normal_of_maps(x)
        target = backend.xp.empty((*self.coefficients.shape[:2], len(self.basis.modes)), x.dtype)
        self._analyse(seen, target, with_ridge=False)

        def normal(scaled: Array, out: Array) -> None:
            normal_of_maps(self._synthesised(scaled), seen)
            self._analyse(seen, out, with_ridge=True)

        start = None
        if self.maps is not None:
            start = backend.xp.empty_like(target)
            for n, prior in enumerate(self._priors):
                backend.times_real(self.coefficients[:, n], prior.factor, start[:, n])
        self.maps = self._synthesised(conjugate_gradients(normal, target, start, _STEPS, backend))
