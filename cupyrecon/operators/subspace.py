"""Encodings of a series that is a mix of a few curves: frame t is Σₖ Φ[t, k] · image k.

The unknown is those coefficient images. The curves and the sampling act on the same frequencies, so
the normal operator is a convolution with a small matrix at each frequency (Tamir and others, 2017).
No array of an iteration has the series' length.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import (
    Array,
    HostArray,
    LinearMap,
    Shape,
    packed_hermitian,
    real_dtype,
    squared,
)
from cupyrecon.operators.cartesian import CartesianEncoding, collapse_constant_axes
from cupyrecon.operators.noncartesian import NonCartesianEncoding


@dataclass(frozen=True)
class Subspace:
    """A basis B, and orthogonal curves Φ that span the same series: Φ = B · `to_basis`.

    Φ is scaled so that its coefficient images have the RMS of the series. So neither the scale of
    B's curves nor the angles between them matter to a solver.
    """

    basis: HostArray  # (frames, coefficients)
    curves: HostArray
    to_basis: HostArray
    groups: int = 1  # equal runs of the curves, of which no two are non-zero in the same frame

    @classmethod
    def as_given(cls, basis: HostArray) -> "Subspace":
        """With Φ = B, so that nothing is scaled."""
        curves = basis.astype(complex) if basis.imag.any() else basis.real.astype(float)
        return cls(basis, curves, np.eye(basis.shape[1]))

    @classmethod
    def of(cls, basis: HostArray, groups: int = 1) -> "Subspace":
        unitary, triangle = np.linalg.qr(cls.as_given(basis).curves)
        scale = math.sqrt(basis.shape[0] / basis.shape[1])
        return cls(basis, unitary * scale, np.linalg.inv(triangle) * scale, groups)

    @property
    def order(self) -> int:
        return int(self.curves.shape[1])


def _products(curves: HostArray) -> HostArray:
    """conj(Φ[t, k]) · Φ[t, l]: (curves, curves, frames)."""
    return np.asarray(curves.T.conj()[:, None] * curves.T)


def _matrices(curves: HostArray, weights: HostArray, backend: Backend) -> HostArray:
    """Φᴴ diag(weights) Φ at each frequency. `weights` are (frames, *grid), or broadcast to it."""
    products = _products(curves)
    runs = backend.chunks(len(weights), 16 * weights[0].size)
    return np.asarray(sum(np.tensordot(products[..., run], weights[run], 1) for run in runs))


class CartesianSubspace(CartesianEncoding):
    """From (order, *grid) to (frames, coils, *grid), where `mask` is not zero.

    Many frames take the centre of k-space. So if `balanced`, each frequency has a further weight,
    in `weights`, which brings the largest eigenvalue of its matrix down to 1.
    """

    mixes_frames = True

    def __init__(
        self,
        subspace: Subspace,
        grid: Shape,
        mask: HostArray,
        maps: Array | None,
        backend: Backend,
        dtype: DTypeLike,
        *,
        balanced: bool = True,
    ) -> None:
        mask = collapse_constant_axes(mask)
        self._trust = np.broadcast_to(mask, (len(subspace.curves), *mask.shape[1:]))
        self._curves = subspace.curves
        matrices = _matrices(subspace.curves, self._trust, backend)
        balance = np.ones((1, *mask.shape[1:]))
        if balanced:
            largest = np.linalg.eigvalsh(np.moveaxis(matrices, (0, 1), (-2, -1)))[None, ..., -1]
            balance = (largest > 0) / np.maximum(largest, 1)
        self._spectra = packed_hermitian(matrices * balance)
        super().__init__((subspace.order, *grid), balance, maps, backend, dtype)

    def _mixing(self, frames: slice) -> tuple[Array, Array]:
        """The curves and the trust of these frames, on the device."""
        trust = self.backend.to_device(self._trust[frames, None], real_dtype(self.dtype))
        return self.backend.to_device(self._curves[frames], self.dtype), trust

    def forward(self, x: Array) -> Array:
        curves, trust = self._mixing(slice(None))
        samples = self.backend.xp.tensordot(curves, super().forward(x), 1)
        samples *= trust != 0
        return samples

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        backend, projected = self.backend, 0
        for frames in backend.chunks(len(data), 3 * data[0].size * self.dtype.itemsize):
            curves, trust = self._mixing(frames)
            samples = backend.scaled(backend.to_device(data[frames]), gain, self.dtype)
            projected = projected + backend.xp.tensordot(curves.T.conj(), samples * trust, 1)
        return super().adjoint(projected)

    def transfer(self, shares: HostArray | None = None) -> Array:
        spectra = self._spectra
        if shares is not None:
            matrices = _matrices(self._curves, self._trust * shares, self.backend)
            spectra = packed_hermitian(matrices * self.weights)
        return self.backend.to_device(np.fft.ifftshift(spectra, self.axes), real_dtype(self.dtype))

    def plan_with(self, transfer: Array) -> LinearMap:
        return self.backend.coupled_convolution(transfer, self.shape[0], self.maps, self.grid)

    def spectrum(self) -> Array | None:
        return None

    def norm(self, normal: LinearMap) -> float:
        return 1.0 if self.sets == 1 else super().norm(normal)


class NonCartesianSubspace(NonCartesianEncoding):
    """From (order, *grid) to (frames, coils, *samples). All frames' samples make one trajectory."""

    mixes_frames = True

    def __init__(
        self,
        subspace: Subspace,
        grid: Shape,
        traj: HostArray,
        mask: HostArray | None,
        maps: Array | None,
        backend: Backend,
        dtype: DTypeLike,
        *,
        balanced: bool = True,
        overlaps: Sequence[tuple[HostArray, HostArray]] = (),
    ) -> None:
        samples = (len(subspace.curves), *traj.shape[1:-1])
        traj = np.broadcast_to(traj, (*samples, len(grid)))[None]
        mask = None if mask is None else np.broadcast_to(mask, samples)[None]
        shared = (traj, mask, maps, backend, dtype)
        super().__init__((subspace.order, *grid), *shared, balanced=balanced, overlaps=overlaps)
        self._subspace = subspace

    def _flat(self, values: HostArray) -> HostArray:
        return super()._flat(values[None])

    def _by_frame(self, values: HostArray) -> HostArray:
        return values.reshape(self.samples[0], -1)

    def _weights_for(self, valid: HostArray, density: HostArray) -> HostArray:
        """A sample's own row has the length of its frame's curves. The others near it are spread
        over as many directions as there are curves."""
        lengths = squared(self._subspace.curves).sum(axis=1, keepdims=True)
        overlap = lengths + self._by_frame(density - valid) / self._subspace.order
        return super()._weights_for(valid, overlap.ravel())

    def forward(self, x: Array) -> Array:
        backend, (frames, order) = self.backend, self._subspace.curves.shape
        curves = backend.to_device(self._subspace.curves[:, :, None, None], self.dtype)
        every_frame = super().forward(x).reshape(order, self.coils, frames, -1)
        samples = backend.multiply(curves, every_frame.transpose(2, 0, 1, 3), sum_axis=1)
        return backend.to_device(samples).reshape(frames, self.coils, *self.samples[1:])

    def _weighted(self, data: Array, frames: slice, gain: float) -> Array:
        """Here `frames` count the coefficient images, and all of `data` adds to each."""
        home, curves = self._home, self._subspace.curves.T[frames, None, :, None]
        factors = home.to_device(self._by_frame(self.weights) * curves.conj(), self.dtype)
        by_coil = data.reshape(*data.shape[:2], -1).swapaxes(0, 1)
        samples = home.xp.empty((len(factors), *by_coil.shape), self.dtype)
        home.multiply(factors, home.multiply(gain, by_coil, out=samples), out=samples)
        return samples.reshape(*samples.shape[:2], -1)

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        return super().adjoint(self._home.to_device(data), gain)

    def _transfer_for(self, weights: HostArray) -> Array:
        """The entries of each group's matrix in turn. Those between groups are 0."""
        groups = np.split(self._subspace.curves, self._subspace.groups, axis=1)
        packed = [packed_hermitian(_products(curves)) for curves in groups]
        entries = np.concatenate(packed).astype(real_dtype(self.dtype))
        weights = self._by_frame(weights)
        return self._spectra(
            len(entries), lambda run: (weights * entries[run, :, None]).reshape(-1, weights.size)
        )

    def plan_with(self, transfer: Array) -> LinearMap:
        groups = self._subspace.groups
        order, by_group = self.shape[0] // groups, transfer.reshape(groups, -1, *transfer.shape[1:])
        plans = [
            self.backend.coupled_convolution(by_group[n], order, self.maps, self.grid)
            for n in range(groups)
        ]

        def apply(x: Array, out: Array) -> None:
            for n, plan in enumerate(plans):
                own = slice(n * order, (n + 1) * order)
                plan(x[own], out[own])

        return apply
