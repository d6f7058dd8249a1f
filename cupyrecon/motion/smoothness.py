"""The prior that holds a displacement field smooth, and a Gauss-Newton step under it."""

import functools
from collections.abc import Callable

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.motion.fields import cosines, principal_curves
from cupyrecon.solvers.quadratic import conjugate_gradients

# benchmarks/registration.py shows what these give. A third of either changes its errors little.
_STRETCHING, _BENDING = 10.0, 2000.0
_FREE_FROM = 0.5  # voxels RMS. At a quarter, a bolus could free its own curve
_CURVES = 8  # a breath takes one or two, and a heartbeat about four
_STEPS = 8  # of conjugate gradients


class Smoothness:
    """The cost stiffness · Σ (stretching · |∇u|² + bending · |∇²u|²), over frames and nodes.

    Frames do not move independently: a breath is one pattern times one time curve. So the field's
    principal curves pay less, by 1 + (their RMS displacement / `_FREE_FROM`)². A deep breath is
    then fitted from all frames together, and is hardly flattened. What one frame alone suggests, as
    a bolus does, stays stiff.

    body: the weight of each node in that RMS.
    """

    def __init__(
        self, field: Array, grid: Shape, body: HostArray, stiffness: float, backend: Backend
    ) -> None:
        self._backend, self._dtype, nodes = backend, field.dtype, field.shape[2:]
        self._synthesis = [self._on_device(cosines(count, count)) for count in nodes]
        self._analysis = [waves.T for waves in self._synthesis]
        along = ((np.pi * np.arange(n) / size) ** 2 for n, size in zip(nodes, grid, strict=True))
        squares = functools.reduce(np.add.outer, along)  # of each cosine's frequency
        curves, powers = principal_curves(backend.to_host(field), body, _CURVES)
        self._curves = self._on_device(curves)
        # The cost of each cosine: first for all other time curves, and then for each principal one.
        shares = np.concatenate([[1], 1 / (1 + powers / _FREE_FROM**2)])
        costs = stiffness * (_STRETCHING * squares + _BENDING * squares**2)
        self._costs = np.multiply.outer(shares, costs)[:, None]

    def _on_device(self, array: HostArray) -> Array:
        return self._backend.to_device(array, self._dtype)

    def _scaling(self, factors: HostArray) -> Callable[[Array], Array]:
        """Multiplies a field's cosine coefficients by `factors`, laid out as the costs are."""
        backend, curves = self._backend, self._curves
        usual, more = self._on_device(factors[0]), self._on_device(factors[1:] - factors[0])

        def scale(z: Array) -> Array:
            z = backend.to_device(z)
            along = (curves.T @ z.reshape(len(z), -1)).reshape(-1, *z.shape[1:])
            backend.multiply(more, along, out=along)
            out = (curves @ along.reshape(len(along), -1)).reshape(z.shape)
            backend.add_product(out, usual, z)
            return out

        return scale

    def step(self, field: Array, curvature: Array, slope: Array) -> Array:
        """The δ that minimises Σ (2 slope · δ + δᵀ curvature δ), plus the cost of field + δ.

        The solve is preconditioned by what it would be if every node had the mean curvature.
        """
        backend, ndim = self._backend, field.shape[1]
        flat = (len(field), 1, ndim, -1)
        identity = self._on_device(np.eye(ndim)[:, :, None])
        over_frames = backend.to_host(backend.mean_frame(curvature))[0]
        mean = max(float(np.einsum("aan->an", over_frames).mean()), 1e-9)
        uneven = backend.multiply(1.0, curvature)
        backend.add_product(uneven, -mean, identity)
        whiten = self._scaling((mean + self._costs) ** -0.5)

        def to_field(z: Array) -> Array:
            return backend.to_device(backend.along_axes(whiten(z), self._synthesis))

        def normal(z: Array, out: Array) -> None:
            force = backend.multiply(uneven, to_field(z).reshape(flat), sum_axis=2)
            force = whiten(backend.along_axes(force.reshape(field.shape), self._analysis))
            backend.multiply(1.0, z, out=out)
            backend.add_product(out, 1.0, force)

        gradient = self._scaling(self._costs)(backend.along_axes(field, self._analysis))
        backend.add_product(
            gradient, 1.0, backend.along_axes(slope.reshape(field.shape), self._analysis)
        )
        downhill = backend.multiply(-1.0, whiten(gradient))
        return to_field(conjugate_gradients(normal, downhill, None, _STEPS, backend))
