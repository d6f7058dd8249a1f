"""An encoding with off-resonance or simultaneous slices, as a sum of plain ones."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, LinearMap, complex_of
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.phase_terms import PhaseTerms


def stacked(transfers: Callable[[int], Array], count: int, backend: Backend) -> Array:
    """Each term's transfer, (frames, *padded), in one array: (frames, terms, *padded)."""
    first = transfers(0)
    whole = backend.xp.empty((len(first), count, *first.shape[1:]), first.dtype)
    for number in range(count):
        whole[:, number] = transfers(number) if number else first
    return whole


class ModulatedEncoding(CoilEncoding):
    """A x = g Σ_l β_l · E(P_l · x) and Aᴴ W A = Σ_l P_lᴴ Eᴴ (W β_l) E P_l. See `phase_terms`.

    E is the `plain` encoding, which may be on or off the grid, and may have a basis. The slices
    count among the sets of maps: (slices · sets, coils, *grid).
    """

    def __init__(self, plain: CoilEncoding, terms: PhaseTerms, slices: int) -> None:
        self._plain, self._terms, self.slices = plain, terms, slices
        series, backend = (plain.shape[0], *plain.grid), plain.backend
        factors = np.array([term.factor for term in terms.terms], plain.dtype)
        self.factors = np.broadcast_to(factors, (len(factors), slices, *factors.shape[2:]))
        self._factors = backend.to_device(self.factors)
        super().__init__(series, plain.maps, backend, plain.dtype)
        # A field's gradient crowds the samples of a few voxels, which the usual steps would miss.
        self.lanczos_steps *= 1 + (self._factors[0][0].size > 1)

    def _take_maps(self, maps: Array | None) -> None:
        super()._take_maps(maps)
        self.sets = max(self.sets, self.slices)
        self.shape = (self.shape[0], self.sets * self.grid[0], *self.grid[1:])

    @property
    def weights(self) -> HostArray:
        return self._plain.weights

    def keep_plans(self) -> None:
        self._plain.keep_plans()

    def of_slice(self, maps: Array | None) -> CoilEncoding:
        return self._plain.with_maps(maps)

    def _each_term(self) -> Iterator[CoilEncoding]:
        _ = self.weights  # made once, for all of them
        for factor in self._factors:
            yield self._plain.with_maps(self.backend.modulated_maps(factor, self.maps, self.grid))

    def _on_samples(self) -> Iterator[HostArray]:
        """g β, with an axis for the coils."""
        return ((self._terms.common * term.shares)[:, None] for term in self._terms.terms)

    def forward(self, x: Array) -> Array:
        backend, total = self.backend, None
        for encoding, factor in zip(self._each_term(), self._on_samples(), strict=True):
            samples, factor = encoding.forward(x), backend.to_device(factor, self.dtype)
            if total is None:
                total = backend.multiply(factor, samples, out=samples)
            else:
                backend.add_product(total, factor, samples)
        return total

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        home, total = home_of(data, self.backend), self.backend.xp.zeros(self.shape, self.dtype)
        for encoding, factor in zip(self._each_term(), self._on_samples(), strict=True):
            samples = home.multiply(home.to_device(factor.conj(), complex_of(data)), data)
            self.backend.add_product(total, 1.0, encoding.adjoint(samples, gain))
        return total

    def coil_images(self, data: Array, gain: float = 1.0) -> HostArray:
        """With the slices joined along the grid's first axis."""
        images = np.zeros((*data.shape[:2], self.slices, *self.grid), self.dtype)
        for on_image, on_samples in zip(self.factors, self._on_samples(), strict=True):
            samples = data * on_samples.conj().astype(self.dtype)
            images += self._plain.coil_images(samples, gain)[:, :, None] * on_image.conj()
        return images.reshape(*data.shape[:2], -1, *self.grid[1:])

    @functools.cached_property
    def _transfer(self) -> Array:
        shares = [term.shares for term in self._terms.terms]
        return stacked(lambda n: self._plain.transfer(shares[n]), len(shares), self.backend)

    def transfer(self, shares: HostArray | None = None) -> Array:
        """With an axis for the terms, after the first."""
        assert shares is None
        return self._transfer

    def plan_with(self, transfer: Array) -> LinearMap:
        return self._plain.with_maps(self.maps).plan_modulated(transfer, self._factors)
