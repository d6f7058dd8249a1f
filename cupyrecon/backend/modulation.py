"""A normal operator as a sum of terms, each with a factor of its own on the image."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from cupyrecon.backend.terms import Array, LinearMap, Shape, as_sets

if TYPE_CHECKING:
    from cupyrecon.backend.base import Backend


def modulated_maps(factor: Array, maps: Array | None, grid: Shape, backend: Backend) -> Array:
    """P · S: (slices · sets, coils, *grid). P is (slices, *grid), or broadcasts to that."""
    if maps is None:
        return backend.to_device(backend.xp.broadcast_to(factor, (len(factor), *grid))[:, None])
    sets = as_sets(maps, grid)
    product = backend.multiply(factor[:, None], sets.reshape(len(factor), -1, *grid))
    return backend.to_device(product).reshape(sets.shape)


def sum_of_terms(
    plan: Callable[[Array, Array], LinearMap],
    spectra: Array,
    factors: Array,
    maps: Array | None,
    grid: Shape,
    backend: Backend,
) -> LinearMap:
    """Σ_l plan(spectra[:, l], factors[l] · maps)."""
    first, *others = [
        plan(backend.to_device(spectra[:, term]), modulated_maps(factor, maps, grid, backend))
        for term, factor in enumerate(factors)
    ]

    def apply(x: Array, out: Array) -> None:
        first(x, out)
        term = backend.xp.empty_like(out)
        for other in others:
            other(x, term)
            backend.add_product(out, 1.0, term)

    return apply if others else first
