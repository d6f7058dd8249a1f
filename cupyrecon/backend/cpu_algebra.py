"""The calls of backend/algebra.py that gain from all threads, on kernels/cpu/products.cpp."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.launched import KernelBackend
from cupyrecon.backend.terms import Array, parts_of, real_dtype

_LEAST_NUMBERS = 1 << 17  # NumPy is done with fewer before a kernel has been launched
_LEAST_ROWS = 4  # of a tile in the kernel


def _real_factor(a: Array | float) -> float | None:
    """`a`, if it is one real number."""
    is_real_number = isinstance(a, float) or (np.ndim(a) == 0 and np.isrealobj(a))
    return float(a) if is_real_number else None


def _suits_scaling(x: Array, out: Array | None) -> bool:
    if not isinstance(x, np.ndarray) or x.dtype.char not in "fdFD" or not x.flags.c_contiguous:
        return False
    is_alike = out is None or (out.shape, out.strides, out.dtype) == (x.shape, x.strides, x.dtype)
    return is_alike and x.size * parts_of(x) >= _LEAST_NUMBERS


class CpuAlgebra(KernelBackend):
    @abstractmethod
    def lanes(self, dtype: DTypeLike) -> int:
        """The real numbers in a SIMD vector."""

    def _scale(self, out: Array, factor: float, x: Array, *, add: bool) -> None:
        count = x.size * parts_of(x)
        self.launch("scale_numbers", count, out, x, count, factor, add)

    def multiply(
        self,
        a: Array | float,
        b: Array,
        *,
        conjugate: bool = False,
        sum_axis: int | None = None,
        out: Array | None = None,
    ) -> Array:
        if sum_axis is None and type(a) is float and _suits_scaling(b, out):
            out = np.empty_like(b) if out is None else out
            self._scale(out, a, b, add=False)
            return out
        return super().multiply(a, b, conjugate=conjugate, sum_axis=sum_axis, out=out)

    def add_product(self, out: Array, a: Array | float, b: Array, scale: float = 1.0) -> None:
        if _suits_scaling(b, out) and (factor := _real_factor(a)) is not None:
            self._scale(out, scale * factor, b, add=True)
        else:
            super().add_product(out, a, b, scale)

    def _suits_tiles(self, array: Array, matrices: Sequence[Array]) -> bool:
        is_real = not np.iscomplexobj(array)
        return (
            array.dtype.char in "fdFD"
            and all(real_dtype(m.dtype) == real_dtype(array.dtype) for m in matrices)
            and array.size * max(1, len(matrices[-1]) // array.shape[-1]) >= _LEAST_NUMBERS // 8
            and array.size >= _LEAST_ROWS * array.shape[-1]
            and len(matrices[-1]) >= self.lanes(array.dtype)
            and all(len(matrix) >= _LEAST_ROWS for matrix in matrices)
            and not any(np.iscomplexobj(m) and (is_real or m.imag.any()) for m in matrices)
        )

    def along_axes(self, array: Array, matrices: Sequence[Array]) -> Array:
        if not self._suits_tiles(array, matrices):
            return super().along_axes(array, matrices)
        if np.iscomplexobj(array):
            parts = np.stack([array.real, array.imag])
            real, imaginary = self.along_axes(parts, [matrix.real for matrix in matrices])
            return np.stack([real, imaginary], axis=-1).view(array.dtype)[..., 0]
        array = np.ascontiguousarray(array)
        for axis, matrix in reversed(list(enumerate(matrices, array.ndim - len(matrices)))):
            before, after = array.shape[:axis], array.shape[axis + 1 :]
            out = np.empty((*before, len(matrix), *after), array.dtype)
            if after:
                factors = (np.ascontiguousarray(matrix), array)
                sizes = (math.prod(before), *matrix.shape, math.prod(after))
            else:
                factors = (array, np.ascontiguousarray(matrix.T))
                sizes = (1, math.prod(before), *matrix.shape[::-1])
            work = 2 * max(out.size, array.size)
            self.launch("matrix_products", work, out, *factors, *sizes, bool(after))
            array = out
        return array
