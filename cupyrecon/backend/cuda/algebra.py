"""The calls of backend/algebra.py, on algebra.cu and krylov.cu of kernels/cuda/tuned."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.algebra import ConjugateVectors
from cupyrecon.backend.cuda import trials
from cupyrecon.backend.cuda.checked import CheckedBackend
from cupyrecon.backend.cuda.device import USUAL_SHARED_BYTES
from cupyrecon.backend.cuda.library import (
    THREADS_PER_BLOCK,
    LibraryBackend,
    blocks_for,
    whole_warps,
)
from cupyrecon.backend.cuda.sums import FOR_ONE_BLOCK, SUM_SHARED_BYTES, summing_blocks
from cupyrecon.backend.launched import typed_arguments
from cupyrecon.backend.terms import Array, Shape, complex_of, parts_of, real_dtype

_PRODUCTS_PER_THREAD = 4  # at least, so that finding its first place is a small part of its work
_AXES = 5  # of the kernel's result: frames, coils and a volume
_MOST_ROWS = 1 << 14  # past it, each block takes several
_KEPT_LAYOUTS = 1024  # working one out takes longer than its launch. A run has about a hundred


def _suits(*operands: Array | float | None) -> bool:
    """Whether the arrays among them are all of single precision, or all of double."""
    arrays = [a for a in operands if a is not None and not isinstance(a, float)]
    types = {array.dtype.char.lower() for array in arrays}
    return types in ({"f"}, {"d"}) and max(array.ndim for array in arrays) <= _AXES


class _Layout(NamedTuple):
    shape: Shape
    strides: Shape  # in bytes
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, array: Array) -> "_Layout":
        return cls(array.shape, array.strides, array.dtype)

    def steps(self, ndim: int) -> list[int]:
        """Its strides in real numbers, as it broadcasts to `ndim` axes."""
        unit = real_dtype(self.dtype).itemsize
        own = [0 if n == 1 else s // unit for n, s in zip(self.shape, self.strides, strict=True)]
        return [0] * (ndim - len(own)) + own


def _merged(axes: Sequence[Shape]) -> list[Shape]:
    """Axes as (length, stride in each array), with those that run on in every array joined."""
    merged: list[Shape] = []
    for length, *strides in axes:
        if merged and merged[-1][1:] == tuple(length * stride for stride in strides):
            merged[-1] = (merged[-1][0] * length, *strides)
        elif length != 1:
            merged.append((length, *strides))
    return merged


@functools.lru_cache(_KEPT_LAYOUTS)
def _product_shape(a: Shape, b: Shape, sum_axis: int | None) -> Shape:
    shape = list(np.broadcast_shapes(a, b))
    if sum_axis is not None:
        del shape[sum_axis]
    return tuple(shape)


@functools.lru_cache(_KEPT_LAYOUTS)
def _product_arguments(
    out: _Layout, a: _Layout, b: _Layout, sum_axis: int | None
) -> tuple[list[Any], int]:
    """The sizes and strides that the kernel takes, and its blocks."""
    shape = list(np.broadcast_shapes(a.shape, b.shape))
    a_strides, b_strides = a.steps(len(shape)), b.steps(len(shape))
    terms, a_term, b_term = (
        (1, 0, 0)
        if sum_axis is None
        else (values.pop(sum_axis) for values in (shape, a_strides, b_strides))
    )
    if np.broadcast_shapes(out.shape, shape) != out.shape:
        raise ValueError(f"a product of shape {shape} cannot go into {out.shape}")
    missing = [0] * (len(out.shape) - len(shape))
    strides = (out.steps(len(out.shape)), missing + a_strides, missing + b_strides)
    axes = _merged(list(zip(out.shape, *strides, strict=True)))
    sizes, out_steps, a_steps, b_steps = zip(
        *[(1, 0, 0, 0)] * (_AXES - len(axes)), *axes, strict=True
    )
    layout = (*sizes, terms, *out_steps, *a_steps, a_term, *b_steps, b_term)
    threads = math.prod(out.shape) // max(1, _PRODUCTS_PER_THREAD // terms)
    return list(map(np.int64, layout)), blocks_for(threads)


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
    if out is None:
        shape = _product_shape(a.shape, b.shape, sum_axis)
        out = backend.xp.empty(shape, np.promote_types(a.dtype, b.dtype))
    layout, blocks = _product_arguments(_Layout.of(out), _Layout.of(a), _Layout.of(b), sum_axis)
    parts, real = map(np.int64, (parts_of(out), a_parts, parts_of(b))), real_dtype(out.dtype)
    typed = [out, a, b, *parts, *layout, np.int64(conjugate), np.int64(add), real.type(scale)]
    backend.run_blocks("multiply", real, typed, blocks)
    return out


def _summing_blocks(numbers: int) -> int:
    return 1 if numbers <= FOR_ONE_BLOCK else summing_blocks(numbers)


def _inner(backend: LibraryBackend, a: Array, b: Array, *, precise: bool) -> Array:
    """Of contiguous arrays of one type."""
    xp, real, count = backend.xp, real_dtype(a.dtype), a.size * parts_of(a)
    rounded, partials = xp.empty((), real), xp.empty(blocks := _summing_blocks(count), np.float64)
    launch = functools.partial(backend.run_blocks, real=real, shared_bytes=SUM_SHARED_BYTES)
    launch("inner_product", arguments=(rounded, partials, a, b, np.int64(count)), blocks=blocks)
    exact = partials[0] if blocks == 1 else xp.empty((), np.float64)
    if blocks > 1:
        arguments = (rounded, exact, partials, np.int64(blocks))
        launch("finish_inner_product", arguments=arguments, blocks=1)
    return exact if precise else rounded


def _in_phases(
    backend: LibraryBackend,
    kernel: str,
    arrays: Sequence[Array],
    *rest: float,
    phases: Shape = (0, 1, 2),
) -> None:
    """One of the kernels of krylov.cu. Its `arrays` are contiguous, and the first is a vector."""
    vector, real = arrays[0], real_dtype(arrays[0].dtype)
    blocks = _summing_blocks(vector.size * parts_of(vector))
    partials = backend.xp.empty(2 * blocks, np.float64)
    for span in [(0, 2)] if blocks == 1 else zip(phases, phases, strict=True):
        scalars = typed_arguments(kernel, real, (vector.size, parts_of(vector), *rest, *span))
        arguments = (*arrays, partials, *scalars)
        backend.run_blocks(kernel, real, arguments, blocks, shared_bytes=SUM_SHARED_BYTES)


def _along_one_axis(backend: LibraryBackend, array: Array, matrix: Array, axis: int) -> Array:
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    lines = array.reshape(math.prod(before), 1, -1, math.prod(after))
    product = _multiply(backend, matrix[:, :, None], lines, sum_axis=2)
    return product.reshape(*before, len(matrix), *after)


def _along_two_axes(backend: LibraryBackend, images: Array, down: Array, across: Array) -> Array:
    *outer, height, width = images.shape
    dtype = np.result_type(images.dtype, down.dtype, across.dtype)
    out, real = backend.xp.empty((*outer, len(down), len(across)), dtype), real_dtype(dtype)
    arrays = (out, images, down, across)
    layout = (*map(parts_of, arrays), math.prod(outer), height, width, len(down), len(across))
    layout += (*_Layout.of(down).steps(2), *_Layout.of(across).steps(2))
    backend.run_blocks(
        "along_two_axes",
        real,
        (*arrays, *map(np.int64, layout)),
        min(math.prod(outer) * len(down), _MOST_ROWS),
        min(THREADS_PER_BLOCK, whole_warps(max(width, len(across)))),
        shared_bytes=2 * width * real.itemsize,
    )
    return out


def _along_axes(backend: LibraryBackend, array: Array, matrices: Sequence[Array]) -> Array:
    """The last two share a launch, unless a row is too long for shared memory."""
    has_pair = len(matrices) > 1 and 16 * array.shape[-1] <= USUAL_SHARED_BYTES
    alone = matrices[:-2] if has_pair else matrices
    for axis, matrix in enumerate(alone, array.ndim - len(matrices)):
        array = _along_one_axis(backend, array, matrix, axis)
    return _along_two_axes(backend, array, *matrices[-2:]) if has_pair else array


def _are_alike(vectors: Sequence[Array]) -> bool:
    """And contiguous, so that they can be taken as plain runs of numbers."""
    forms = {(vector.shape, vector.dtype, vector.flags.c_contiguous) for vector in vectors}
    return len(forms) == 1 and vectors[0].flags.c_contiguous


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

    def copy_into(self, out: Array, x: Array) -> None:
        if not (out.flags.c_contiguous and x.flags.c_contiguous) and self._has_kernels_for(x, out):
            _multiply(self, 1.0, x, out=out)
        else:
            super().copy_into(out, x)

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

    def column_sums(self, stack: Array) -> Array:
        if not self._has_kernels_for(stack):
            return super().column_sums(stack)
        out = self.xp.empty((len(stack), stack.shape[2]), stack.dtype)
        arguments = typed_arguments("column_sums", stack.dtype, (out, stack, *stack.shape[1:]))
        self.run_blocks(
            "column_sums", stack.dtype, arguments, out.size, shared_bytes=SUM_SHARED_BYTES
        )
        return out

    def power(self, x: Array, axis: int) -> Array:
        if not self._has_kernels_for(x):
            return super().power(x, axis)
        out = self.xp.empty(x.shape[:axis] + x.shape[axis + 1 :], real_dtype(x.dtype))
        return _multiply(self, x, x, conjugate=True, sum_axis=axis, out=out)

    def inner(self, a: Array, b: Array, *, precise: bool = False) -> Array:
        if a.dtype == b.dtype and self._has_kernels_for(a):
            return _inner(self, self.to_device(a), self.to_device(b), precise=precise)
        return super().inner(a, b, precise=precise)

    def conjugate_start(self, vectors: ConjugateVectors, rhs: Array) -> tuple[Array, Array]:
        if not (_are_alike([*vectors, rhs]) and self._has_kernels_for(rhs)):
            return super().conjugate_start(vectors, rhs)
        energies = self.xp.empty(2, real_dtype(rhs.dtype))
        _in_phases(self, "conjugate_start", (*vectors[1:], rhs, energies), phases=(0, 2))
        return energies[0], energies[1]

    def conjugate_step(
        self, vectors: ConjugateVectors, energy: Array, reference: Array, negligible: float
    ) -> Array:
        if not (_are_alike(vectors) and self._has_kernels_for(*vectors, energy, reference)):
            return super().conjugate_step(vectors, energy, reference, negligible)
        new_energy = self.xp.empty((), energy.dtype)
        _in_phases(self, "conjugate_step", (*vectors, new_energy, energy, reference), negligible)
        return new_energy

    def lanczos_step(
        self, previous: Array, vector: Array, following: Array, beside: Array, entries: Array
    ) -> None:
        vectors = (following, vector, previous)
        if _are_alike(vectors) and self._has_kernels_for(*vectors):
            _in_phases(self, "lanczos_step", (*vectors, entries, beside))
        else:
            super().lanczos_step(previous, vector, following, beside, entries)

    def inverse_root(self, squares: Array, least: float) -> Array:
        if not self._has_kernels_for(squares):
            return super().inverse_root(squares, least)
        out = self.xp.empty(squares.shape, squares.dtype)
        self.launch("inverse_root", out.size, out, self.to_device(squares), out.size, float(least))
        return out

    def normalised(self, x: Array, least: float, out: Array | None = None) -> Array:
        out = self.xp.empty(x.shape, x.dtype) if out is None else out
        if not (x.dtype.kind == "c" and _are_alike([x, out]) and self._has_kernels_for(x)):
            return super().normalised(x, least, out)
        self.launch("normalise", x.size // len(x), out, x, len(x), x.size // len(x), float(least))
        return out

    def along_axes(self, array: Array, matrices: Sequence[Array]) -> Array:
        if self._has_kernels_for(array, *matrices):
            return _along_axes(self, self.to_device(array), matrices)
        return super().along_axes(array, matrices)

    def times_real(self, rows: Array, matrix: Array, out: Array) -> None:
        if self._has_kernels_for(rows, matrix, out):
            _multiply(self, matrix, rows[:, :, None], sum_axis=1, out=out)
        else:
            super().times_real(rows, matrix, out)
