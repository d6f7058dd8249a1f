"""Transforms G in which a series is sparse. Each maps (frames, *grid) to (components, …)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, Differences, Shape


@dataclass(frozen=True)
class Transform(ABC):
    backend: Backend
    unitary: ClassVar[bool] = False

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """G x, in new memory."""

    @abstractmethod
    def adjoint(self, field: Array) -> Array:
        """Gᴴ field. May overwrite `field`, or share its memory."""


class Identity(Transform):
    unitary = True

    def forward(self, x: Array) -> Array:
        return x[None].copy()

    def adjoint(self, field: Array) -> Array:
        return field[0]


@dataclass(frozen=True)
class Gradient(Transform):
    """The finite differences along each axis that has any."""

    differences: Differences

    def forward(self, x: Array) -> Array:
        axes = self.differences.axes(x.shape) or [0]
        field = self.backend.xp.empty((len(axes), *x.shape), x.dtype)
        for index, axis in enumerate(axes):
            self.backend.difference(x, field[index], axis, self.differences)
        return field

    def adjoint(self, field: Array) -> Array:
        out = self.backend.xp.zeros(field.shape[1:], field.dtype)
        for index, axis in enumerate(self.differences.axes(out.shape)):
            self.backend.add_difference_adjoint(field[index], out, axis, self.differences)
        return out


@dataclass(frozen=True)
class TemporalFourier(Transform):
    """Along time; or with a `period`, along the first of two time axes."""

    period: int | None = None
    unitary = True

    def _transformed(self, x: Array, *, inverse: bool) -> Array:
        period = self.period or len(x)
        cycles = x.reshape(-1, period, x.size // len(x)) / math.sqrt(period)
        return self.backend.fft(cycles, (1,), inverse=inverse).reshape(x.shape)

    def forward(self, x: Array) -> Array:
        return self._transformed(x, inverse=False)[None]

    def adjoint(self, field: Array) -> Array:
        return self._transformed(field[0], inverse=True)


@dataclass(frozen=True)
class Sandwich(Transform):
    """Rᵢᴴ Γ Cᵢ for each pair (Rᵢ, Cᵢ), where Γ is voxels by frames (Hu's equation 17).

    The matrices are on the device. None stands for the identity.
    """

    pairs: Sequence[tuple[Array | None, Array | None]]
    shape: Shape

    def forward(self, x: Array) -> Array:
        components = []
        for rows, columns in self.pairs:  # a series is Γ transposed
            matrix = x.reshape(len(x), -1)
            matrix = matrix if columns is None else columns.T @ matrix
            components.append(matrix if rows is None else matrix @ rows.conj())
        return self.backend.to_device(self.backend.xp.stack(components))

    def adjoint(self, field: Array) -> Array:
        total = self.backend.xp.zeros(self.shape, field.dtype)
        for index, (rows, columns) in enumerate(self.pairs):
            matrix = field[index] if columns is None else columns.conj() @ field[index]
            total += (matrix if rows is None else matrix @ rows.T).reshape(self.shape)
        return total


def _rotate(first: Array, second: Array, angle: float) -> tuple[Array, Array]:
    cosine, sine = math.cos(angle), math.sin(angle)
    return cosine * first + sine * second, cosine * second - sine * first


@dataclass(frozen=True)
class Wavelet(Transform):
    """Daubechies' four-tap wavelet on each frame, as two plane rotations with a delay between.

    Edges wrap, and the last sample of an odd length passes through, so it is orthogonal at any
    size. Coefficients stay in place: level j lies on every 2ʲ-th sample.
    """

    levels: int = 4
    unitary = True

    def _halves(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """Views of the even and odd samples for each step, with the axis to work on last."""
        for _ in range(self.levels):
            axes = [axis for axis in range(1, x.ndim) if x.shape[axis] >= 4]
            for axis in axes:
                pairs = x.swapaxes(axis, -1)[..., : x.shape[axis] // 2 * 2]
                yield pairs[..., ::2], pairs[..., 1::2]
            x = x[(slice(None), *(slice(0, n - 1, 2) if n >= 4 else slice(n) for n in x.shape[1:]))]

    def forward(self, x: Array) -> Array:
        x = x.copy()
        for even, odd in self._halves(x):
            first, second = _rotate(even, odd, math.pi / 3)
            delayed = self.backend.xp.roll(second, -1, -1)
            even[...], odd[...] = _rotate(first, delayed, -math.pi / 12)
        return x[None]

    def adjoint(self, field: Array) -> Array:
        for even, odd in reversed(list(self._halves(field[0]))):
            first, delayed = _rotate(even, odd, math.pi / 12)
            second = self.backend.xp.roll(delayed, 1, -1)
            even[...], odd[...] = _rotate(first, second, -math.pi / 3)
        return field[0]
