"""What every backend offers. Solvers, penalties and operators are written against this alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.algebra import Algebra
from cupyrecon.backend.coils import CoilDft
from cupyrecon.backend.gridding import Gridding
from cupyrecon.backend.shrinkage_rule import pull_back_singular_values
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import (
    Array,
    Differences,
    HostArray,
    LinearMap,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Shape,
    Smoothing,
    Tiling,
    real_dtype,
)

T = TypeVar("T")


def _wide(stack: Array) -> Array:
    """A view whose matrices have no more rows than columns."""
    return stack if stack.shape[1] <= stack.shape[2] else stack.swapaxes(1, 2)


def _working_dtype(stack: Array, precise: bool) -> np.dtype[Any]:
    return np.promote_types(stack.dtype, np.float64 if precise else np.float32)


class Backend(Algebra, ABC):
    """An array library and the hot steps of a reconstruction, in complex64 and complex128.

    The steps' arrays are C-contiguous. No method waits for the device, except `to_host`.
    """

    name: str
    device: int | None = None  # the number of its GPU
    work_bytes: int = 16 << 20  # the size of one chunk of scratch work

    @abstractmethod
    def describe(self) -> str:
        """One line for a person: what runs the job."""

    @abstractmethod
    def active(self) -> AbstractContextManager[object]:
        """The context that all other calls run in: the current device, or the thread limits."""

    @abstractmethod
    def free_memory(self) -> int:
        """Bytes that a job may still allocate."""

    @abstractmethod
    def synchronise(self) -> None:
        """Wait until all launched work is done."""

    @abstractmethod
    def release(self) -> None:
        """Give back memory that is cached for reuse."""

    def current_stream(self) -> Hashable:
        """Work that is launched under one value runs in order. Ask while `active`."""
        return None

    def library_bytes(self, transformed: Shape, dtype: DTypeLike) -> int:
        """What its libraries take for themselves, if the largest FFT has this shape."""
        return 0

    def eigensolver_elements(self, order: int) -> int:
        """The work space that each matrix in a batch takes, beyond its vectors."""
        return 0

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    def compile_ahead(self, dtype: DTypeLike) -> None:
        """Start, in the background, to compile what a default run needs, if anything."""

    @abstractmethod
    def gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> Gridding:
        """For a `series` of (frames, *grid), with so many samples in a coil of one frame."""

    def coil_dft(self, grid: Shape, dtype: DTypeLike) -> CoilDft:
        return CoilDft(self, grid, dtype)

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

    def map_chunks(self, work: Callable[[slice], T], count: int, item_bytes: int) -> list[T]:
        """work(chunk) for each of `chunks`. A backend may run several at once."""
        return [work(chunk) for chunk in self.chunks(count, item_bytes)]

    @abstractmethod
    def convolution(self, spectrum: Array, maps: Array | None, grid: Shape) -> LinearMap:
        """Plan out = Σ_coils conj(S) crop(IFFT(K FFT(pad(S x)))) on series (frames, *grid).

        `spectrum` K is real, (frames or 1, *padded), with its origin at index 0. An axis of
        length 1 in it is not transformed. `maps` S is (coils, *grid), or None for S = 1.

        With maps (sets, coils, *grid), a frame holds one image for each set, one after another in
        memory, and S x is the sum over the sets.
        """

    @abstractmethod
    def coupled_convolution(
        self, spectra: Array, order: int, maps: Array | None, grid: Shape
    ) -> LinearMap:
        """Plan `convolution` on `order` frames, with a Hermitian matrix K at each frequency that
        mixes them. `spectra` is (entries, *padded), as `packed_hermitian` gives it."""

    def fourier_solve(
        self, diagonal: Array, grid: Shape, coupling: float, periodic_time: bool
    ) -> LinearMap:
        """Plan the exact solve of (Fᴴ diag(d) F + coupling · DₜᴴDₜ) out = x, for d > 0.

        `diagonal` d is laid out as the spectrum in `convolution`, and Dₜ takes differences in
        time. After the FFT the system is tridiagonal along time at each frequency. With
        coupling, d must have the series' whole shape.
        """
        if not coupling:
            return self.convolution(1 / diagonal, None, grid)
        xp, axes = self.xp, tuple(range(-len(grid), 0))
        # Each pivot is kept as its excess over the coupling, so that nothing cancels.
        pivots = diagonal.copy()
        for frame in range(1, len(pivots)):
            pivots[frame] += coupling * (pivots[frame - 1] / (pivots[frame - 1] + coupling))
        pivots[:-1] += coupling
        inverse_pivots = 1 / pivots
        if periodic_time:  # the wrap adds a rank-one term: Sherman and Morrison's formula
            wrap = xp.zeros(diagonal.shape, np.promote_types(diagonal.dtype, np.complex64))
            wrap[0], wrap[-1] = 1, -1
            self.sweep_time(wrap, inverse_pivots, coupling)
            wrap = wrap * (coupling / (1 + coupling * (wrap[0] - wrap[-1])))

        def apply(x: Array, out: Array) -> None:
            work = self.fft(x / math.prod(grid), axes)
            self.sweep_time(work, inverse_pivots, coupling)
            if periodic_time:
                work -= wrap * (work[0] - work[-1])
            out[...] = self.fft(work, axes, inverse=True)

        return apply

    @abstractmethod
    def sweep_time(self, x: Array, inverse_pivots: Array, coupling: float) -> None:
        """Solve in place, along axis 0, the tridiagonal system with −coupling off the diagonal."""

    @abstractmethod
    def difference(self, x: Array, out: Array, axis: int, differences: Differences) -> None:
        """out = the component of Dx along `axis`."""

    @abstractmethod
    def add_difference_adjoint(
        self, field: Array, out: Array, axis: int, differences: Differences
    ) -> None:
        """out += the adjoint of `difference`, applied to `field`."""

    @abstractmethod
    def shrink_vectors(self, field: Array, out: Array, threshold: float, p: float) -> Array:
        """p-shrink the vectors along axis 0 into `out`, or in place. Returns the penalty."""

    @abstractmethod
    def concave_gains(
        self, squares: Array, weight: float, a: float, penalty: str
    ) -> tuple[Array, Array]:
        """The gains x/y where x + weight · φ′(x; a) = y, for y² = `squares`; and weight · Σφ(x).

        `penalty` is one of CONCAVE_PENALTIES, and a · weight < 1. May overwrite `squares`.
        """

    @abstractmethod
    def match_patches(self, image: Array, search: PatchSearch) -> Array:
        """The origins (groups, members) of each reference patch and its nearest neighbours."""

    @abstractmethod
    def track_patches(self, guide: Array, tracking: PatchTracking) -> Array:
        """The origins (groups, frames) of each patch as it moves, from the series' start."""

    @abstractmethod
    def gather_patches(self, image: Array, groups: PatchGroups) -> tuple[Array, Array]:
        """The patches (groups, members, side²) less each group's mean patch, and those means."""

    @abstractmethod
    def add_patches(
        self, image: Array, coverage: Array, stack: Array, means: Array, groups: PatchGroups
    ) -> None:
        """image += each patch plus its mean, at its origin; coverage += 1 there."""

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

    def descend_smoothed(
        self,
        x: Array,
        normal: Array,
        target: Array,
        share: Array,
        smoothing: Smoothing,
        step: float,
    ) -> Tally:
        """`gradient_shares` and `descend`, with `share` as scratch. Returns their whole cost."""
        differences, stiffness, cost = smoothing.differences, smoothing.stiffness, Tally()
        if stiffness:
            huber = self.gradient_shares(x, share, differences, smoothing.knee, smoothing.p)
            cost = Tally.of(huber) * stiffness
        return cost + Tally.of(self.descend(x, normal, target, share, differences, stiffness, step))

    def advance(
        self, x: Array, previous: Array, momentum: float, mean: Array | None, weight: float
    ) -> Array:
        """`extrapolate`; and if there is one, mean += weight · (x − mean), for a weight above 0.

        With a mean, the sums are [‖x − mean‖², ‖x‖²].
        """
        sums = self.extrapolate(x, previous, momentum)
        return sums if mean is None else self.extrapolate(x, mean, weight - 1)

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

    @abstractmethod
    def haar_bands(self, series: Array, bands: Array, shift: Shape, *, back: bool = False) -> None:
        """One level of Haar's wavelet over the last two axes, with pairs that start at `shift`.

        Fills `bands`, (4, …, height // 2, width // 2), low pass first; or, going `back`, `series`.
        """

    @abstractmethod
    def patch_planes(self, image: Array, stack: Array, shift: Shape, *, back: bool = False) -> None:
        """Square patches over the last two axes, which start at `shift` and wrap around.

        Fills `stack`, (side², …, height // side, width // side); or, going `back`, `image`.
        """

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
