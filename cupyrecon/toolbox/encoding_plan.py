"""An `Encoding` on one backend: the engine's operators, with none of their own weights."""

import copy
import threading
from typing import Any, Self

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, LinearMap, Shape, real_dtype
from cupyrecon.solvers.quadratic import conjugate_gradients
from cupyrecon.toolbox.operands import Scale
from cupyrecon.toolbox.sampling import Sampling


class EncodingPlan:
    """Its calls take one contiguous, complex image or data array, and give a new one.

    Images are as the engine holds them: (frames or coefficients, sets · rows, …).
    """

    def __init__(self, sampling: Sampling, backend: Backend, dtype: np.dtype[Any]) -> None:
        self.backend, self.dtype, self._lock = backend, dtype, threading.Lock()
        self._unweighted = self._squared = sampling.operator(sampling.mask, backend, dtype)
        self._weights: Array | None = None
        self._normal: LinearMap | None = None
        if sampling.weights is not None:
            self._weights = backend.to_device(sampling.weights[:, None], real_dtype(dtype))
            self._squared = sampling.operator(sampling.mask * sampling.weights**2, backend, dtype)

    def with_maps(self, maps: Array | None) -> Self:
        """A new plan, which shares all that does not depend on the maps."""
        twin, maps = copy.copy(self), None if maps is None else self.backend.to_device(maps)
        twin._unweighted = self._unweighted.with_maps(maps)
        twin._squared = self._squared.with_maps(maps)
        twin._normal = None
        return twin

    @property
    def maps_shape(self) -> Shape:
        return (self._unweighted.sets, self._unweighted.coils, *self._unweighted.grid)

    def forward(self, x: Array) -> Array:
        return self._weighted(self._unweighted.forward(x))

    def _weighted(self, data: Array) -> Array:
        return data if self._weights is None else self.backend.multiply(self._weights, data)

    def adjoint(self, data: Array) -> Array:
        return self._unweighted.adjoint(self._weighted(data))

    def _planned_normal(self) -> LinearMap:
        """On first use, since it is the costly part of planning, and not every caller needs it."""
        with self._lock:
            self._normal = self._normal or self._squared.plan_normal()
            return self._normal

    def normal(self, x: Array) -> Array:
        out = self.backend.xp.empty_like(x)
        self._planned_normal()(x, out)
        return out

    def solve(self, b: Array, ridge: float, iterations: int) -> Array:
        backend, normal = self.backend, self._planned_normal()

        def apply(x: Array, out: Array) -> None:
            normal(x, out)
            backend.add_product(out, ridge, x)

        scale, b = Scale.with_copy(b, backend)
        return scale.from_units(conjugate_gradients(apply, b, None, iterations, backend), backend)

    def maps_gradient(self, x: Array, data: Array) -> Array:
        """The gradient of Re⟨A x, data⟩ in the maps: Σ_frames conj(x) · Fᴴ data, for each coil."""
        backend, slices, grid = self.backend, self._unweighted.slices, self._unweighted.grid
        images = x.reshape(len(x), slices, -1, *grid)
        one_coil, weighted = self._unweighted.with_maps(None), self._weighted(data)
        gradient = backend.xp.empty(self.maps_shape, self.dtype)
        for coil, own in enumerate(gradient.swapaxes(0, 1)):
            seen = one_coil.adjoint(weighted[:, coil : coil + 1]).reshape(len(x), slices, 1, *grid)
            own[...] = backend.multiply(images, seen, conjugate=True, sum_axis=0).reshape(own.shape)
        return gradient
