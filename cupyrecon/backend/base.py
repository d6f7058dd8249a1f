"""What every backend offers. Solvers, penalties and operators are written against this alone."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.coils import CoilDft
from cupyrecon.backend.gridding import Gridding
from cupyrecon.backend.low_rank import LowRankSteps
from cupyrecon.backend.map_prior import MapPrior, Modes
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import (
    Array,
    Differences,
    FlowEquations,
    LinearMap,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Shape,
    Smoothing,
    Stride,
    WarpSources,
    as_sets,
)


class Backend(LowRankSteps):
    """An array library and the hot steps of a reconstruction, in complex64 and complex128.

    The steps' arrays are C-contiguous. They do not wait for the device, except in a GPU's trial of
    one that is new to it.
    """

    name: str
    device: int | None = None  # the number of its GPU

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

    def own_stream(self) -> AbstractContextManager[object]:
        """The context in which this thread's work may run beside other threads' on one device."""
        return nullcontext()

    def fault(self) -> str | None:
        """What has made the device unusable for this process, if anything has."""
        return None

    def library_bytes(self, transformed: Shape, dtype: DTypeLike) -> int:
        """What its libraries take for themselves, if the largest FFT has this shape."""
        return 0

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    def compile_ahead(self, dtype: DTypeLike) -> None:
        """Start, in the background, to compile what a default run needs, if anything."""

    @abstractmethod
    def gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> Gridding:
        """For a `series` of (frames, *grid), with so many samples in a coil of one frame."""

    def frame_gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> Gridding:
        """What `gridding` gives if the frames are too large to be taken several at a time."""
        return self.gridding(series, dtype, coils, samples)

    def coil_dft(self, grid: Shape, dtype: DTypeLike) -> CoilDft:
        return CoilDft(self, grid, dtype)

    @abstractmethod
    def convolution(self, spectrum: Array, maps: Array | None, grid: Shape) -> LinearMap:
        """Plan out = Σ_coils conj(S) crop(IFFT(K FFT(pad(S x)))) on series (frames, *grid).

        `spectrum` K is real, (frames or 1, *padded), with its origin at index 0. An axis of
        length 1 in it is not transformed. `maps` S is (coils, *grid), or None for S = 1.

        With maps (sets, coils, *grid), a frame holds one image for each set, one after another in
        memory, and S x is the sum over the sets.
        """

    def modulated_convolution(
        self, spectra: Array, factors: Array, maps: Array | None, grid: Shape
    ) -> LinearMap:
        """Plan the sum over terms l of `convolution`s with the spectrum K_l and the maps P_l S.

        `spectra` K are (frames or 1, terms, *padded). `factors` P are (terms, slices, *grid), with
        axes of length 1 where they do not vary. The slices count among the sets of `maps`.
        """
        fused = self.fused_terms(spectra, factors, maps, grid)
        plan = functools.partial(self.convolution, grid=grid)
        return fused or self.sum_of_terms(plan, spectra, factors, maps, grid)

    def fused_terms(
        self, spectra: Array, factors: Array, maps: Array | None, grid: Shape
    ) -> LinearMap | None:
        """`modulated_convolution` in as few calls as one term takes, if this backend can."""
        return None

    def map_prior(self, modes: Modes) -> MapPrior:
        return MapPrior(modes, self)

    def sum_of_terms(
        self,
        plan: Callable[[Array, Array], LinearMap],
        spectra: Array,
        factors: Array,
        maps: Array | None,
        grid: Shape,
    ) -> LinearMap:
        """`modulated_convolution`, with any `plan(spectrum, maps)` for each term."""
        first, *others = [
            plan(self.to_device(spectra[:, term]), self.modulated_maps(factor, maps, grid))
            for term, factor in enumerate(factors)
        ]

        def apply(x: Array, out: Array) -> None:
            first(x, out)
            term = self.xp.empty_like(out)
            for other in others:
                other(x, term)
                self.add_product(out, 1.0, term)

        return apply if others else first

    def modulated_maps(self, factor: Array, maps: Array | None, grid: Shape) -> Array:
        """P · S: (slices · sets, coils, *grid). P is (slices, *grid), or broadcasts to that."""
        if maps is None:
            return self.to_device(self.xp.broadcast_to(factor, (len(factor), *grid))[:, None])
        sets = as_sets(maps, grid)
        product = self.multiply(factor[:, None], sets.reshape(len(factor), -1, *grid))
        return self.to_device(product).reshape(sets.shape)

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
        stride: Stride,
    ) -> Array:
        """normal ← the stride's start − step · (normal − target + stiffness · Dᴴ(share · Dx)).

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
        stride: Stride,
    ) -> Tally:
        """`gradient_shares` and `descend`, with `share` as scratch. Returns their whole cost."""
        differences, stiffness, cost = smoothing.differences, smoothing.stiffness, Tally()
        if stiffness:
            huber = self.gradient_shares(x, share, differences, smoothing.knee, smoothing.p)
            cost = Tally.of(huber) * stiffness
        misfit = self.descend(x, normal, target, share, differences, stiffness, stride)
        return cost + Tally.of(misfit)

    def advance(
        self, x: Array, previous: Array, momentum: float, mean: Array | None, weight: float
    ) -> tuple[Tally, Tally]:
        """`extrapolate`; and if there is one, mean += weight · (x − mean), for a weight above 0.

        With a mean, the sums are ‖x − mean‖² and ‖x‖².
        """
        sums = self.extrapolate(x, previous, momentum)
        sums = sums if mean is None else self.extrapolate(x, mean, weight - 1)
        return Tally.of(sums[0]), Tally.of(sums[1])

    @abstractmethod
    def set_sparse_aside(self, x: Array, sparse: Array) -> None:
        """(x, sparse) ← (x − sparse, x). Shrink x after this, and then call `keep_sparse`."""

    @abstractmethod
    def keep_sparse(
        self,
        x: Array,
        sparse: Array,
        levels: Array,
        scale: float,
        least_limit: float,
        outlier_share: float,
    ) -> Array:
        """Of r = sparse − x, keep what stands out: sparse ← max(0, 1 − 1/e) · r, and x += sparse.

        r is summed over each voxel and its neighbours in space, and that sum again over five
        frames. e is the larger of those two sums' powers, each over its limit. The limits are
        scale · levels + least_limit, and `levels`, (*grid), holds the first as its real part and
        the second as its imaginary part.

        Returns the two powers in that layout, summed over frames. One that is over its limit
        counts as `outlier_share` of that limit.
        """

    @abstractmethod
    def warp(
        self, series: Array, field: Array, out: Array, *, sinc: bool = False, add: bool = False
    ) -> None:
        """out[t](r) = series[t](r + field[t](r)); or with `add`, out += that.

        `series` is real or complex, on a grid of two or three axes, and is not `out`. `field` is
        (frames, ndim, *grid), in voxels. Beyond the grid, its edge continues.

        Interpolation is by Keys' cubic, over 4 voxels an axis. With `sinc` it is by
        sinc(d) · (1 − d²/16)² over 8, scaled to a sum of 1, which blurs less.
        """

    @abstractmethod
    def warp_adjoint(self, series: Array, sources: WarpSources, out: Array) -> None:
        """out = the adjoint of the cubic `warp`, applied to a complex `series`."""

    @abstractmethod
    def flow_equations(
        self, series: Array, reference: Array, beside: float, ridge: float
    ) -> FlowEquations:
        """For real frames and a `reference`, (*grid), whose sides are multiples of FLOW_CELL.

        A node's window is its own cell, and along each axis the two next to it, with the weight
        `beside`. `ridge` is added to the reference's variance there. ∇ is a central difference.
        """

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
