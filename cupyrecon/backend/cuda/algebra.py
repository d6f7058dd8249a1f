"""Launching kernels/cuda/tuned/algebra.cu, which does the work of backend/algebra.py."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cupyrecon.backend.cuda.library import LibraryBackend, blocks_for
from cupyrecon.backend.cuda.sums import SUM_SHARED_BYTES, summing_blocks
from cupyrecon.backend.terms import Array, Shape, parts_of, real_dtype

_AXES = 5  # of the kernel's result: frames, coils and a volume


def suits(*operands: Array | float | None) -> bool:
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


def multiply(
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
    backend.run_blocks("multiply", real, typed, blocks_for(out.size))
    return out


def inner(backend: LibraryBackend, a: Array, b: Array, *, precise: bool) -> Array:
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


def along_axes(backend: LibraryBackend, array: Array, matrices: Sequence[Array]) -> Array:
    for axis, matrix in enumerate(matrices, array.ndim - len(matrices)):
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        lines = array.reshape(math.prod(before), 1, -1, math.prod(after))
        product = multiply(backend, matrix[:, :, None], lines, sum_axis=2)
        array = product.reshape(*before, len(matrix), *after)
    return array
