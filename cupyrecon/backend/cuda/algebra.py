"""The calls of backend/algebra.py, on the kernels of kernels/cuda/tuned/algebra.cu."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.cuda import trials
from cupyrecon.backend.cuda.checked import CheckedBackend
from cupyrecon.backend.cuda.library import LibraryBackend, blocks_for
from cupyrecon.backend.cuda.sums import SUM_SHARED_BYTES, summing_blocks
from cupyrecon.backend.terms import Array, Shape, complex_of, parts_of, real_dtype

_PRODUCTS_PER_THREAD = 4  # at least, so that finding its first place is a small part of its work
_AXES = 5  # of the kernel's result: frames, coils and a volume


def _suits(*operands: Array | float | None) -> bool:
    """Whether the arrays among them are all of single precision, or all of double."""
    arrays = [a for a in operands if a is not None and not isinstance(a, float)]
    types = {array.dtype.char.lower() for array in arrays}
    return types in ({"f"}, {"d"}) and max(array.ndim for array in arrays) <= _AXES


def _strides(array: Array, ndim: int) -> list[int]:
    """In real numbers, as `array` broadcasts to `ndim` axes."""
    unit = array.itemsize // parts_of(array)
    own = [0 if n == 1 else s // unit for n, s in zip(array.shape, array.strides, strict=True)]
    return [0] * (ndim - array.ndim) + own


def _merged(axes: Sequence[Shape]) -> list[Shape]:
    """Axes as (length, stride in each array), with those that run on in every array joined."""
    merged: list[Shape] = []
    for length, *strides in axes:
        if merged and merged[-1][1:] == tuple(length * stride for stride in strides):
            merged[-1] = (merged[-1][0] * length, *strides)
        elif length != 1:
            merged.append((length, *strides))
    return merged


def _multiply(
    backend: LibraryBackend,
    a: Array | float,
    b: Array,
    *,
    conjugate: bool = False,
    sum_axis: int | None = None,
    out: Array | None = None,
    add: bool = False,
    scale: float = 1.0,
) -> Array:
    """out (+)= Σ scale · a · b. A real `out` takes the real part."""
    a, a_parts, scale = (b, 0, scale * a) if isinstance(a, float) else (a, parts_of(a), scale)
    shape = list(np.broadcast_shapes(a.shape, b.shape))
    a_strides, b_strides = _strides(a, len(shape)), _strides(b, len(shape))
    terms, a_term, b_term = (
        (1, 0, 0)
        if sum_axis is None
        else (values.pop(sum_axis) for values in (shape, a_strides, b_strides))
    )
    if out is None:
        out = backend.xp.empty(tuple(shape), np.promote_types(a.dtype, b.dtype))
    if np.broadcast_shapes(out.shape, shape) != out.shape:
        raise ValueError(f"a product of shape {shape} cannot go into {out.shape}")
    missing = [0] * (out.ndim - len(shape))
    strides = (_strides(out, out.ndim), missing + a_strides, missing + b_strides)
    axes = _merged(list(zip(out.shape, *strides, strict=True)))
    sizes, out_steps, a_steps, b_steps = zip(
        *[(1, 0, 0, 0)] * (_AXES - len(axes)), *axes, strict=True
    )
    layout = (parts_of(out), a_parts, parts_of(b), *sizes, terms, *out_steps)
    layout += (*a_steps, a_term, *b_steps, b_term, conjugate, add)
    real = real_dtype(out.dtype)
    typed = [out, a, b, *map(np.int64, layout), real.type(scale)]
    backend.run_blocks(
        "multiply", real, typed, blocks_for(out.size // max(1, _PRODUCTS_PER_THREAD // terms))
    )
    return out


def _inner(backend: LibraryBackend, a: Array, b: Array, *, precise: bool) -> Array:
    """Of contiguous arrays of one type."""
    xp, real, count = backend.xp, real_dtype(a.dtype), a.size * parts_of(a)
    partials, blocks = xp.empty(summing_blocks(count), np.float64), summing_blocks(count)
    rounded, exact = xp.empty((), real), xp.empty((), np.float64)
    launches: list[tuple[str, tuple[Any, ...], int]] = [
        ("inner_product", (a, b, partials, np.int64(count)), blocks),
        ("finish_inner_product", (rounded, exact, partials, np.int64(blocks)), 1),
    ]
    for kernel, arguments, count in launches:
        backend.run_blocks(kernel, real, arguments, count, shared_bytes=SUM_SHARED_BYTES)
    return exact if precise else rounded


def _along_axes(backend: LibraryBackend, array: Array, matrices: Sequence[Array]) -> Array:
    for axis, matrix in enumerate(matrices, array.ndim - len(matrices)):
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        lines = array.reshape(math.prod(before), 1, -1, math.prod(after))
        product = _multiply(backend, matrix[:, :, None], lines, sum_axis=2)
        array = product.reshape(*before, len(matrix), *after)
    return array


class TunedAlgebra(CheckedBackend):
    def _has_kernels_for(self, first: Array, *others: Array | float | None) -> bool:
        return _suits(first, *others) and self._is_tuned(trials.algebra, complex_of(first))

    def to_device(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        if not isinstance(array, self.xp.ndarray):  # converted here, or CuPy would compile for it
            return super().to_device(np.asarray(array, dtype, order="C"))
        is_only_strided = not array.flags.c_contiguous and array.dtype == (dtype or array.dtype)
        if is_only_strided and self._has_kernels_for(array):
            return _multiply(self, 1.0, array)
        return super().to_device(array, dtype)

    def multiply(
        self,
        a: Array | float,
        b: Array,
        *,
        conjugate: bool = False,
        sum_axis: int | None = None,
        out: Array | None = None,
    ) -> Array:
        is_tuned = self._has_kernels_for(b, a, out)
        step = functools.partial(_multiply, self) if is_tuned else super().multiply
        return step(a, b, conjugate=conjugate, sum_axis=sum_axis, out=out)

    def conjugate(self, x: Array) -> Array:
        return self.multiply(x, self.to_device(np.ones((), x.dtype)), conjugate=True)

    def add_product(self, out: Array, a: Array | float, b: Array, scale: float = 1.0) -> None:
        if self._has_kernels_for(out, a, b):
            _multiply(self, a, b, out=out, add=True, scale=scale)
        else:
            super().add_product(out, a, b, scale)

    def scaled(self, array: Array, gain: float, dtype: DTypeLike) -> Array:
        if array.dtype == dtype:
            return self.multiply(float(gain), array)
        return super().scaled(array, gain, dtype)

    def mean_frame(self, x: Array) -> Array:
        return self.multiply(1 / len(x), x, sum_axis=0)[None]

    def power(self, x: Array, axis: int) -> Array:
        if not self._has_kernels_for(x):
            return super().power(x, axis)
        out = self.xp.empty(x.shape[:axis] + x.shape[axis + 1 :], real_dtype(x.dtype))
        return _multiply(self, x, x, conjugate=True, sum_axis=axis, out=out)

    def inner(self, a: Array, b: Array, *, precise: bool = False) -> Array:
        if a.dtype == b.dtype and self._has_kernels_for(a):
            return _inner(self, self.to_device(a), self.to_device(b), precise=precise)
        return super().inner(a, b, precise=precise)

    def ratio(self, top: Array, bottom: Array, reference: Array, negligible: float) -> Array:
        if not self._has_kernels_for(top, bottom, reference):
            return super().ratio(top, bottom, reference, negligible)
        out = self.xp.empty((), top.dtype)
        self.launch("ratio", 1, out, top, bottom, reference, float(negligible))
        return out

    def inverse_root(self, squares: Array, least: float) -> Array:
        if not self._has_kernels_for(squares):
            return super().inverse_root(squares, least)
        out = self.xp.empty(squares.shape, squares.dtype)
        self.launch("inverse_root", out.size, out, self.to_device(squares), out.size, float(least))
        return out

    def along_axes(self, array: Array, matrices: Sequence[Array]) -> Array:
        if self._has_kernels_for(array, *matrices):
            return _along_axes(self, self.to_device(array), matrices)
        return super().along_axes(array, matrices)

    def times_real(self, rows: Array, matrix: Array) -> Array:
        if self._has_kernels_for(rows, matrix):
            return _along_axes(self, self.to_device(rows), [matrix.T])
        return super().times_real(rows, matrix)
