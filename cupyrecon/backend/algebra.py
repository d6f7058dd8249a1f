"""The array arithmetic that set-up is written in, as an array library does it.

CuPy compiles a kernel for each operation, type and layout that it meets, at about 0.17 s each.
Code that keeps to these few calls lets a GPU do all of them with kernels of ours.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.terms import Array, HostArray, Shape, squared

T = TypeVar("T")


class ConjugateVectors(NamedTuple):
    """Those of conjugate gradients. They are alike in shape and type."""

    x: Array
    residual: Array
    direction: Array
    applied: Array  # the matrix times the direction


def along_axes(array: Array, matrices: Sequence[Array], xp: Any = np) -> Array:
    """Each of the last axes of `array`, multiplied by its own matrix: (new length, length)."""
    first = array.ndim - len(matrices)
    if xp is not np:
        for matrix in matrices:
            array = xp.tensordot(array, matrix, ((first,), (1,)))
        return array
    # On the host, a stack of products is up to twice as fast, since nothing is transposed.
    for axis, matrix in reversed(list(enumerate(matrices, first))):
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        if after:
            product = matrix @ array.reshape(-1, array.shape[axis], math.prod(after))
        else:
            product = array.reshape(-1, array.shape[axis]) @ matrix.T
        array = product.reshape(*before, len(matrix), *after)
    return array


class Algebra(ABC):
    """Arrays may have any strides. Nothing waits for the device, except `to_host`."""

    xp: Any = np
    work_bytes: int = 16 << 20  # the size of one chunk of scratch work

    def to_device(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        """`array` as this backend's contiguous array: itself, if it is one already."""
        return self.xp.asarray(array, dtype=dtype, order="C")

    def to_host(self, array: Array) -> HostArray:
        return np.asarray(array)

    def chunks(self, count: int, item_bytes: int) -> Iterator[slice]:
        """Split `count` items into runs that fit in `work_bytes`."""
        length = max(1, self.work_bytes // max(1, item_bytes))
        return (slice(start, min(count, start + length)) for start in range(0, count, length))

    def map_chunks(self, work: Callable[[slice], T], count: int, item_bytes: int) -> list[T]:
        """work(chunk) for each of `chunks`. A backend may run several at once."""
        return [work(chunk) for chunk in self.chunks(count, item_bytes)]

    def map_frames(self, work: Callable[[slice], T], array: Array) -> list[T]:
        """`map_chunks` over the first axis, for work that makes a few copies of its frames."""
        return self.map_chunks(work, len(array), 4 * array[0].size * array.itemsize)

    def multiply(
        self,
        a: Array | float,
        b: Array,
        *,
        conjugate: bool = False,
        sum_axis: int | None = None,
        out: Array | None = None,
    ) -> Array:
        """a · b, or conj(a) · b, which broadcast; summed along `sum_axis` if there is one.

        Without a sum, `out` may be either factor.
        """
        a = self.xp.conjugate(a) if conjugate else a
        if sum_axis is None:
            return self.xp.multiply(a, b, out=out)
        return (a * b).sum(axis=sum_axis, out=out)

    @abstractmethod
    def fft(self, x: Array, axes: Shape, *, inverse: bool = False) -> Array:
        """The uncentred DFT, unscaled in both directions. May overwrite `x`."""

    def conjugate(self, x: Array) -> Array:
        return self.xp.conjugate(x)

    def copy_into(self, out: Array, x: Array) -> None:
        out[...] = x

    def add_product(self, out: Array, a: Array | float, b: Array, scale: float = 1.0) -> None:
        """out += scale · a · b, where `a` is a scalar or small."""
        factor = scale * a
        out += b if isinstance(factor, float) and factor == 1 else factor * b

    def scaled(self, array: Array, gain: float, dtype: DTypeLike) -> Array:
        """A new array, gain · `array`. It is rounded last: double data may not fit in single."""
        return (array * gain).astype(dtype, copy=False)

    def mean_frame(self, x: Array) -> Array:
        """The mean along the first axis, which keeps a length of 1."""
        return x.mean(axis=0, keepdims=True)

    def column_sums(self, stack: Array) -> Array:
        """Of each real matrix in a contiguous (matrices, rows, columns)."""
        return stack.sum(axis=1)

    def power(self, x: Array, axis: int) -> Array:
        """Σ|x|² along `axis`."""
        return squared(x).sum(axis=axis)

    def inner(self, a: Array, b: Array, *, precise: bool = False) -> Array:
        """Re⟨a, b⟩ of like arrays. `precise` adds and returns it in double precision."""
        if precise:
            return (a.conj() * b).real.sum(dtype=np.float64)
        return self.xp.vdot(a, b).real

    def copy_and_energy(self, x: Array) -> tuple[Array, Array]:
        """A copy of a contiguous array, and Σ|x|²."""
        return x.copy(), self.inner(x, x)

    def _ratio(self, top: Array, bottom: Array, reference: Array, negligible: float) -> Array:
        """top / bottom, of scalars; but 0 if `top` is a `negligible` share of the `reference`."""
        counts = top > reference * negligible + 1e-30
        return counts * top / self.xp.maximum(bottom, 1e-35)

    def conjugate_start(self, vectors: ConjugateVectors, rhs: Array) -> tuple[Array, Array]:
        """residual = direction = rhs − applied, which here is the matrix times x. Returns the
        energies of the residual and of `rhs`."""
        _, residual, direction, applied = vectors
        self.copy_into(residual, rhs)
        self.add_product(residual, -1.0, applied)
        self.copy_into(direction, residual)
        return self.inner(residual, residual), self.inner(rhs, rhs)

    def conjugate_step(
        self, vectors: ConjugateVectors, energy: Array, reference: Array, negligible: float
    ) -> Array:
        """One step of conjugate gradients, in place. It takes and returns the residual's `energy`,
        and does not move once that is a `negligible` share of the `reference`."""
        x, residual, direction, applied = vectors
        length = self._ratio(energy, self.inner(direction, applied), reference, negligible)
        self.add_product(x, length, direction)
        self.add_product(residual, length, applied, -1.0)
        new_energy = self.inner(residual, residual)
        kept = self._ratio(new_energy, energy, reference, negligible)
        self.multiply(kept, direction, out=direction)
        self.add_product(direction, 1.0, residual)
        return new_energy

    def lanczos_step(
        self, previous: Array, vector: Array, following: Array, beside: Array, entries: Array
    ) -> None:
        """Turn `following` from A · `vector` into the next vector of Lanczos' method.

        `entries` gets the tridiagonal matrix's diagonal entry, and the one after it. `beside` is
        the one before it. They are in double precision.
        """
        entries[0] = diagonal = self.inner(vector, following)
        self.add_product(following, diagonal, vector, -1.0)
        self.add_product(following, beside.astype(diagonal.dtype), previous, -1.0)
        entries[1] = length = self.xp.sqrt(self.inner(following, following).astype(float))
        scale = 1 / self.xp.maximum(length, 1e-4 * abs(diagonal) + 1e-30)
        self.multiply(scale.astype(diagonal.dtype), following, out=following)

    def inverse_root(self, squares: Array, least: float) -> Array:
        """1 / max(√squares, least), or 0 where the square is."""
        return (squares != 0) / self.xp.maximum(self.xp.sqrt(squares), least)

    def normalised(self, x: Array, least: float, out: Array | None = None) -> Array:
        """x / max(‖x‖, least), with the norm along the first axis. `out` may be `x`."""
        return self.multiply(self.inverse_root(self.power(x, 0), least), x, out=out)

    def along_axes(self, array: Array, matrices: Sequence[Array]) -> Array:
        """See the function."""
        return along_axes(array, matrices, self.xp)

    def times_real(self, rows: Array, matrix: Array, out: Array) -> None:
        """out = complex `rows` times a real `matrix`, without making that complex."""
        parts = self.xp.concatenate([rows.real, rows.imag]) @ matrix
        out[...] = parts[: len(rows)] + 1j * parts[len(rows) :]
