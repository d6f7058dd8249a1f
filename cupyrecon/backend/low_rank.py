"""A backend's steps on singular values, by its array library. Kernels may override them."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from cupyrecon.backend.algebra import Algebra
from cupyrecon.backend.shrinkage_rule import pull_back_singular_values
from cupyrecon.backend.terms import Array, Tiling, real_dtype


def _wide(stack: Array) -> Array:
    """A view whose matrices have no more rows than columns."""
    return stack if stack.shape[1] <= stack.shape[2] else stack.swapaxes(1, 2)


def _working_dtype(stack: Array, precise: bool) -> np.dtype[Any]:
    return np.promote_types(stack.dtype, np.float64 if precise else np.float32)


class LowRankSteps(Algebra):
    def eigensolver_elements(self, order: int) -> int:
        """The work space that each matrix in a batch takes, beyond its vectors."""
        return 0

    @abstractmethod
    def singular_gains(self, squares: Array, threshold: float, p: float) -> tuple[Array, Array]:
        """The gains max(0, 1 − (threshold/σ)^(2−p)) for σ² = `squares`, and the total penalty."""

    def shrink_singular_values(
        self, stack: Array, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        """p-shrink, in place, the singular values of each matrix in (matrices, rows, columns).

        Returns the penalty of the result: the function whose proximal map this is, which for
        p = 1 is threshold · Σσ. The work goes through the Gram matrix, which in single precision
        loses singular values below 3e-4 of the largest; `precise` forms it in double precision.
        """
        return self.scale_singular_values(
            stack, lambda squares: self.singular_gains(squares, threshold, p), precise=precise
        )

    def singular_values_gradient(
        self, gradient: Array, stack: Array, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        """Turn, in place, a loss's `gradient` in the result of `shrink_singular_values` into that
        in `stack`. Returns the loss's derivative in the threshold, which must be above 0."""
        dtype, slopes = _working_dtype(stack, precise), []
        for chunk in self._matrix_chunks(stack, dtype, copies=16):
            wide, own = (_wide(array[chunk]) for array in (stack, gradient))
            own[...], slope = pull_back_singular_values(
                own.astype(dtype, copy=False), wide.astype(dtype, copy=False), threshold, p, self.xp
            )
            slopes.append(slope)
        return sum(slopes[1:], slopes[0])

    def _matrix_chunks(self, stack: Array, dtype: np.dtype[Any], copies: int) -> Iterator[slice]:
        """With room for so many `copies` of each matrix, and for the eigensolver's own space."""
        matrix = stack.shape[1:]
        elements = copies * math.prod(matrix) + self.eigensolver_elements(min(matrix))
        return self.chunks(len(stack), elements * dtype.itemsize)

    def scale_singular_values(
        self, stack: Array, rule: Callable[[Array], tuple[Array, Array]], *, precise: bool = False
    ) -> Array:
        """Multiply, in place, each singular value σ of each matrix in `stack` by a gain.

        `rule` maps σ² to the gains and a penalty. Returns the total penalty.
        """
        xp, dtype, penalties = self.xp, _working_dtype(stack, precise), []
        for chunk in self._matrix_chunks(stack, dtype, copies=6):  # its conjugate and the products
            wide = _wide(stack[chunk])
            squares, vectors = xp.linalg.eigh(self._gram(wide, dtype))
            gains, penalty = rule(self.to_device(squares, real_dtype(stack.dtype)))
            penalties.append(penalty)
            blend = xp.matmul(vectors * gains[:, None], vectors.conj().swapaxes(1, 2))
            self._mix_rows(blend.astype(stack.dtype, copy=False), wide)
        return sum(penalties[1:], penalties[0])

    def _gram(self, wide: Array, dtype: np.dtype[Any]) -> Array:
        work = wide.astype(dtype, copy=False)
        return self.xp.matmul(work, work.conj().swapaxes(1, 2))

    def _mix_rows(self, blend: Array, wide: Array) -> None:
        wide[...] = self.xp.matmul(blend, wide)

    def shrink_bands(
        self,
        bands: Array,
        tiling: Tiling,
        thresholds: tuple[float, float],
        p: float,
        *,
        precise: bool = False,
    ) -> Array:
        """`shrink_blocks` on several series. The thresholds are the first's and the rest's."""
        first, *others = (
            self.shrink_blocks(band, tiling, thresholds[number > 0], p, precise=precise)
            for number, band in enumerate(bands)
        )
        return sum(others, first)

    @abstractmethod
    def on_blocks(
        self, work: Callable[..., Array], tiling: Tiling, changed: Array, *others: Array
    ) -> Array:
        """Σ work(stack, …) over the blocks of these series, as stacks of frames-by-voxels matrices.

        What `work` does to its first stack goes back into `changed`.
        """

    def shrink_blocks(
        self, series: Array, tiling: Tiling, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        """`shrink_singular_values` on each block of a series, as a frames-by-voxels matrix."""
        work = partial(self.shrink_singular_values, threshold=threshold, p=p, precise=precise)
        return self.on_blocks(work, tiling, series)

    def blocks_gradient(
        self,
        gradient: Array,
        series: Array,
        tiling: Tiling,
        threshold: float,
        p: float,
        *,
        precise: bool = False,
    ) -> Array:
        """`singular_values_gradient` for `shrink_blocks`."""
        work = partial(self.singular_values_gradient, threshold=threshold, p=p, precise=precise)
        return self.on_blocks(work, tiling, gradient, series)
