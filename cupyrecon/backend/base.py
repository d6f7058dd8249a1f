"""What every backend offers. Solvers, penalties and operators are written against this alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = Any  # a NumPy or CuPy array; a 0-d one stands for a scalar on the device
HostArray: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
LinearMap: TypeAlias = Callable[[Array, Array], None]  # (x, out)


@dataclass(frozen=True)
class Differences:
    """D: forward differences along every axis of a series shaped (frames, *grid).

    Space wraps around. Time differences are multiplied by `time_weight`, and wrap only if
    `periodic_time`; otherwise the last one is 0.
    """

    time_weight: float = 1.0
    periodic_time: bool = False


@dataclass(frozen=True)
class Tiling:
    """Blocks that cover `grid` once, starting at `shift` and wrapping around its edges."""

    grid: Shape
    block: Shape
    shift: Shape

    @property
    def counts(self) -> Shape:
        return tuple(-(-size // side) for size, side in zip(self.grid, self.block, strict=True))


def real_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    return np.empty(0, dtype).real.dtype


def as_3d(values: Sequence[int], fill: int) -> Shape:
    return (fill,) * (3 - len(values)) + tuple(values)


def transformed_axes(spectrum: Array) -> Shape:
    """The grid axes, as negative indices, along which a (frames, *padded) spectrum varies."""
    return tuple(axis for axis in range(1 - spectrum.ndim, 0) if spectrum.shape[axis] > 1)


class Backend(ABC):
    """An array library and the hot steps of a reconstruction, in complex64 and complex128.

    Arrays are C-contiguous. No method waits for the device, except `to_host`.
    """

    name: str
    xp: Any = np
    work_bytes: int = 16 << 20  # the size of one chunk of scratch work

    @abstractmethod
    def describe(self) -> str:
        """One line for a person: what runs the job."""

    @abstractmethod
    def active(self) -> AbstractContextManager[object]:
        """The context that all other calls run in: the current device, or the thread limits."""

    @abstractmethod
    def fft(self, x: Array, axes: Shape, *, inverse: bool = False) -> Array:
        """The uncentred DFT, unscaled in both directions. May overwrite `x`."""

    def to_device(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        """`array` as this backend's contiguous array: itself, if it is one already."""
        return self.xp.asarray(array, dtype=dtype, order="C")

    def to_host(self, array: Array) -> HostArray:
        return np.asarray(array)

    def chunks(self, count: int, item_bytes: int) -> Iterator[slice]:
        """Split `count` items into runs that fit in `work_bytes`."""
        length = max(1, self.work_bytes // max(1, item_bytes))
        return (slice(start, min(count, start + length)) for start in range(0, count, length))

    @abstractmethod
    def convolution(self, spectrum: Array, maps: Array | None, grid: Shape) -> LinearMap:
        """Plan out = Σ_coils conj(S) crop(IFFT(K FFT(pad(S x)))) on series (frames, *grid).

        `spectrum` K is real, (frames or 1, *padded), with its origin at index 0. An axis of
        length 1 in it is not transformed. `maps` S is (coils, *grid), or None for S = 1.
        """

    @abstractmethod
    def gradient_shares(
        self, x: Array, share: Array, differences: Differences, threshold: float, p: float
    ) -> Array:
        """share = min(1, (threshold / |Dx|)^(2−p)): what p-shrinkage takes off each gradient.

        Returns the Huber cost, whose gradient is Dᴴ(share · Dx).
        """

    @abstractmethod
    def descend(
        self,
        x: Array,
        normal: Array,
        target: Array,
        share: Array,
        differences: Differences,
        stiffness: float,
        step: float,
    ) -> Array:
        """normal ← x − step · (normal − target + stiffness · Dᴴ(share · Dx)).

        Returns Re⟨x, normal/2 − target⟩, with `normal` as it came in.
        """

    @abstractmethod
    def extrapolate(self, x: Array, previous: Array, momentum: float) -> Array:
        """previous ← x + momentum · (x − previous). Returns [‖x − previous‖², ‖x‖²]."""

    @abstractmethod
    def shrink_blocks(
        self, series: Array, tiling: Tiling, threshold: float, p: float, *, precise: bool = False
    ) -> Array:
        """`shrink_singular_values` on each block of a series, as a frames-by-voxels matrix."""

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
        penalties = []

        def gains(squares: Array) -> Array:
            values, penalty = self.singular_gains(squares, threshold, p)
            penalties.append(penalty)
            return values

        self.scale_singular_values(stack, gains, precise=precise)
        return sum(penalties[1:], penalties[0])

    def scale_singular_values(
        self, stack: Array, gains: Callable[[Array], Array], *, precise: bool = False
    ) -> None:
        """Multiply, in place, each singular value σ of each matrix in `stack` by gains(σ²)."""
        xp = self.xp
        dtype = np.promote_types(stack.dtype, np.float64) if precise else stack.dtype
        # The work copy, its conjugate, the product, and the eigensolver's own space.
        for chunk in self.chunks(len(stack), 6 * math.prod(stack.shape[1:]) * dtype.itemsize):
            wide = stack[chunk] if stack.shape[1] <= stack.shape[2] else stack[chunk].swapaxes(1, 2)
            work = wide.astype(dtype, copy=False)
            squares, vectors = xp.linalg.eigh(xp.matmul(work, work.conj().swapaxes(1, 2)))
            scaled = vectors * gains(self.to_device(squares, real_dtype(stack.dtype)))[:, None]
            blend = xp.matmul(scaled, vectors.conj().swapaxes(1, 2))
            wide[...] = xp.matmul(blend.astype(stack.dtype, copy=False), wide)
