"""Nonuniform FFTs between a grid and samples off it."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.algebra import Algebra
from cupyrecon.backend.fft_lengths import toeplitz_shape
from cupyrecon.backend.terms import Array, HostArray, Shape, real_dtype
from cupyrecon.resources import in_threads

# A fine grid of 1.5 times the size needs a wider kernel than one of 2, but 0.56 of the FFTs' work
# in 2-D. It reaches the accuracy of single precision only.
_LEAN_OVERSAMPLING = 1.5


def accuracy(modes: Shape, dtype: np.dtype[Any], *, rough: bool) -> float:
    """The relative error to ask of a transform: what rounding allows, or enough for weights."""
    attainable = max(100, *modes) * (1e-7 if dtype == np.complex64 else 1e-15)
    return max(attainable, 3e-3) if rough else attainable


def lag_slopes(grid: Shape) -> list[HostArray]:
    """For each axis, the share of its voxel pairs at each lag from −n to n − 1."""
    return [1 - np.abs(np.arange(-size, size, dtype=np.float32)) / size for size in grid]


def lag_window(grid: Shape) -> HostArray:
    """Their product over the axes, divided by the voxels."""
    slopes = lag_slopes(grid)
    window: HostArray = functools.reduce(np.multiply.outer, slopes) / np.float32(math.prod(grid))
    return window


class Gridding(ABC):
    """Transforms for one `grid` and precision. Arrays are `home`'s, unless typed as the host's.

    A `trajectory` has the angles of each frame, (samples, ndim) in radians per pixel; if it has
    fewer, the frames take them in turn. aᵢ is sample i's row of the unitary DFT. Each transform
    takes the `frames` of one run, and its arrays have a first axis for those.
    """

    def __init__(self, home: Algebra, grid: Shape, dtype: DTypeLike) -> None:
        self.home, self.grid, self.dtype = home, grid, np.dtype(dtype)
        # If set, plans serve later calls, which keep to one stream and the same `angles` objects.
        self.keeps_plans = False

    @abstractmethod
    def for_runs(self, count: int, work: Callable[[slice], object]) -> None:
        """work(frames) for runs that make up `count` frames. Several may run at once."""

    @abstractmethod
    def grid_frames(self, trajectory: Sequence[HostArray], frames: slice, samples: Array) -> Array:
        """Σ samples · exp(i angles · place), from (…, count, samples) to (…, count, *grid)."""

    @abstractmethod
    def sample_frames(self, trajectory: Sequence[HostArray], frames: slice, images: Array) -> Array:
        """The adjoint of `grid_frames`."""

    @abstractmethod
    def densities(
        self, trajectory: Sequence[HostArray], frames: slice, weights: HostArray
    ) -> Array:
        """Σⱼ weightsⱼ |⟨aᵢ, aⱼ⟩|² for each sample i, to about 1%, in single precision."""

    @abstractmethod
    def spectra(self, trajectory: Sequence[HostArray], frames: slice, weights: HostArray) -> Array:
        """Σ weightsᵢ aᵢᴴ aᵢ as a convolution: its real spectrum, at `toeplitz_shape`."""


def _angles_of(trajectory: Sequence[HostArray], frames: slice) -> HostArray:
    angles: HostArray = trajectory[frames.start % len(trajectory)]
    return angles


class FrameGridding(Gridding):
    """For a library that plans for one trajectory at a time, so that a run is one frame."""

    def __init__(self, home: Algebra, grid: Shape, dtype: DTypeLike) -> None:
        super().__init__(home, grid, dtype)
        self._plans: dict[tuple[Any, ...], Any] = {}

    @contextmanager
    def _borrowed(self, key: tuple[Any, ...], make: Callable[[], Any]) -> Iterator[Any]:
        """The plan under `key`, or a new one. Threads never hold the same plan."""
        plan = self._plans.pop(key, None) or make()
        yield plan
        self._plans[key] = plan

    @abstractmethod
    def for_each(self, count: int, work: Callable[[int], object]) -> None: ...

    @abstractmethod
    def to_grid(self, angles: HostArray, samples: Array) -> Array: ...

    @abstractmethod
    def to_samples(self, angles: HostArray, images: Array) -> Array: ...

    @abstractmethod
    def density(self, angles: HostArray, weights: HostArray) -> Array: ...

    @abstractmethod
    def spectrum(self, angles: HostArray, weights: HostArray) -> Array: ...

    def for_runs(self, count: int, work: Callable[[slice], object]) -> None:
        self.for_each(count, lambda frame: work(slice(frame, frame + 1)))

    def grid_frames(self, trajectory: Sequence[HostArray], frames: slice, samples: Array) -> Array:
        return self.to_grid(_angles_of(trajectory, frames), samples[0])[None]

    def sample_frames(self, trajectory: Sequence[HostArray], frames: slice, images: Array) -> Array:
        return self.to_samples(_angles_of(trajectory, frames), images[0])[None]

    def densities(
        self, trajectory: Sequence[HostArray], frames: slice, weights: HostArray
    ) -> Array:
        return self.density(_angles_of(trajectory, frames), weights[0])[None]

    def spectra(self, trajectory: Sequence[HostArray], frames: slice, weights: HostArray) -> Array:
        return self.spectrum(_angles_of(trajectory, frames), weights[0])[None]


class HostGridding(FrameGridding):
    """By FINUFFT. Threads take whole frames, and share a transform only if `frames` are too few."""

    def __init__(
        self, home: Algebra, grid: Shape, dtype: DTypeLike, frames: int, threads: int
    ) -> None:
        super().__init__(home, grid, dtype)
        self._threads, self._threads_each = threads, max(1, threads // frames)

    def for_each(self, count: int, work: Callable[[int], object]) -> None:
        in_threads(work, count, self._threads)

    def _plan(
        self, angles: HostArray, modes: Shape, count: int, oversampling: float, *, rough: bool
    ) -> Any:
        """The map from samples to `modes`; its adjoint is the forward DFT."""
        import finufft

        dtype = np.dtype(np.complex64) if rough else self.dtype
        plan = finufft.Plan(
            1,
            modes,
            n_trans=count,
            eps=accuracy(modes, dtype, rough=rough),
            isign=1,
            dtype=dtype,
            nthreads=self._threads_each,
            upsampfac=oversampling,
        )
        plan.setpts(*np.ascontiguousarray(angles.T, real_dtype(dtype)))
        return plan

    def _oversampling(self, angles: HostArray) -> float:
        is_lean = self.dtype == np.complex64 and len(angles) <= math.prod(self.grid)
        return _LEAN_OVERSAMPLING if is_lean else 2.0

    def _lag_plan(self, angles: HostArray, lags: Shape, *, rough: bool) -> tuple[Any, HostArray]:
        """A plan for half of a point-spread function, which is Hermitian; and each sample's phase.

        Weights times those phases give lags 0 to n − 1 on the last axis, and centred `lags` on
        the others.
        """
        # A lean grid errs by up to 4e-5: too much for an `Encoding`, but nothing to a run.
        oversampling = 1.25 if rough else 2.0 if self.keeps_plans else self._oversampling(angles)
        plan = self._plan(angles, (*lags, self.grid[-1]), 1, oversampling, rough=rough)
        turns = (self.grid[-1] // 2) * angles[:, -1]
        # Single precision is several times faster, and exact enough once whole turns are off.
        turns = (turns - 2 * np.pi * np.rint(turns / (2 * np.pi))).astype(real_dtype(plan.dtype))
        return plan, np.cos(turns) + 1j * np.sin(turns)

    def _image_plan(self, angles: HostArray, count: int) -> AbstractContextManager[Any]:
        oversampling = self._oversampling(angles)
        make = functools.partial(self._plan, angles, self.grid, count, oversampling, rough=False)
        if self.keeps_plans:
            return self._borrowed((id(angles), count), make)
        return nullcontext(make())

    def to_grid(self, angles: HostArray, samples: Array) -> Array:
        with self._image_plan(angles, len(samples)) as plan:
            return plan.execute(np.ascontiguousarray(samples)).reshape(len(samples), *self.grid)

    def to_samples(self, angles: HostArray, images: Array) -> Array:
        with self._image_plan(angles, len(images)) as plan:
            return plan.execute_adjoint(np.ascontiguousarray(images)).reshape(len(images), -1)

    @functools.cached_property
    def _half_window(self) -> HostArray:
        window = lag_window(self.grid)[..., self.grid[-1] :].copy()
        window[..., 1:] *= 2  # for the lags that are left out
        return window

    def density(self, angles: HostArray, weights: HostArray) -> HostArray:
        plan, phases = self._lag_plan(angles, self._half_window.shape[:-1], rough=True)
        taps = plan.execute(weights.astype(np.float32) * phases)
        overlaps = plan.execute_adjoint(taps * self._half_window)
        return np.asarray((overlaps * phases.conj()).real)

    def spectrum(self, angles: HostArray, weights: HostArray) -> Array:
        padded, axes = toeplitz_shape(self.grid), tuple(range(len(self.grid)))
        plan, phases = self._lag_plan(angles, padded[:-1], rough=False)
        taps = np.fft.ifftshift(plan.execute(weights * phases), axes[:-1])
        return np.fft.irfftn(taps.conj(), padded, axes) * (math.prod(padded) / math.prod(self.grid))
