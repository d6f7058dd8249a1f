"""Fourier samples off the grid, seen through coils.

FINUFFT runs on the host, and only at set-up. The normal operator is a convolution (it is
Toeplitz), so the iterations need nothing but FFTs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.cpu_convolution import fast_length
from cupyrecon.backend.foreign import on_host
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, real_dtype
from cupyrecon.operators.base import Operator
from cupyrecon.resources import in_threads, usable_threads


def toeplitz_shape(grid: Shape) -> Shape:
    return tuple(fast_length(2 * size - 1) for size in grid)


class NonCartesianEncoding(Operator):
    """A x = F(S x) at the points of `traj`, from (frames, *grid) to (frames, coils, *samples).

    `traj` is a host array (frames or 1, *samples, ndim) in cycles per field of view, and `mask`,
    (frames or 1, *samples), marks the samples that count. `maps` is as in `CartesianEncoding`.

    Sample i has the weight 1 / Σⱼ|⟨aᵢ, aⱼ⟩|² (Ong, Uecker and Lustig, 2020), which brings the
    eigenvalues of Aᴴ W A near 1 however densely the centre is sampled.
    """

    def __init__(
        self,
        shape: Shape,
        traj: HostArray,
        mask: HostArray | None,
        maps: Array | None,
        backend: Backend,
        dtype: DTypeLike,
    ) -> None:
        super().__init__(shape, backend, dtype)
        self.maps, self.grid, self.samples = maps, self.shape[1:], traj.shape[1:-1]
        self.threads: int = getattr(backend, "threads", 0) or usable_threads()
        self._angles = traj.reshape(len(traj), -1, len(self.grid)) * (
            2 * np.pi / np.array(self.grid)
        )
        self._valid = np.ones((1, *self.samples), bool) if mask is None else mask
        self._patterns = max(len(traj), len(self._valid))

    def _plan(self, frame: int, modes: Shape, *, rough: bool = False, **options: int) -> Any:
        """FINUFFT's map from one frame's samples to `modes`; its adjoint is the forward DFT."""
        import finufft

        dtype = np.dtype(np.complex64) if rough else self.dtype
        attainable = max(100, *modes) * (1e-7 if dtype == np.complex64 else 1e-15)
        plan = finufft.Plan(
            1,
            modes,
            eps=max(attainable, 3e-3) if rough else attainable,
            isign=1,
            dtype=dtype,
            nthreads=max(1, self.threads // self.shape[0]),
            upsampfac=1.25 if rough else 2.0,
            **options,
        )
        plan.setpts(
            *np.ascontiguousarray(self._angles[frame % len(self._angles)].T, real_dtype(dtype))
        )
        return plan

    def _for_each(
        self, count: int, shape: Shape, dtype: DTypeLike, work: Callable[[int], Array]
    ) -> HostArray:
        out = np.empty((count, *shape), dtype)
        in_threads(lambda frame: out.__setitem__(frame, work(frame)), count, self.threads)
        return out

    def _lag_plan(self, frame: int, lags: Shape, **options: Any) -> tuple[Any, HostArray]:
        """A plan for half of a point-spread function, which is Hermitian; and each sample's phase.

        Weights times those phases give lags 0 to n − 1 on the last axis, and centred `lags` on
        the others.
        """
        plan = self._plan(frame, (*lags, self.grid[-1]), **options)
        angles = self._angles[frame % len(self._angles), :, -1]
        return plan, np.exp(1j * (self.grid[-1] // 2) * angles).astype(plan.dtype)

    @functools.cached_property
    def weights(self) -> HostArray:
        """(frames or 1, samples), flattened."""
        slopes = [1 - np.abs(np.arange(-size, size, dtype=np.float32)) / size for size in self.grid]
        slopes[-1] = slopes[-1][self.grid[-1] :]
        slopes[-1][1:] *= 2  # for the lags that are left out
        window = functools.reduce(np.multiply.outer, slopes) / np.float32(math.prod(self.grid))

        def weigh(frame: int) -> Array:
            plan, phases = self._lag_plan(frame, window.shape[:-1], rough=True)
            valid = self._valid[frame % len(self._valid)].ravel()
            crowding = plan.execute_adjoint(plan.execute(valid * phases) * window) * phases.conj()
            return valid / np.maximum(crowding.real, 1)

        return self._for_each(
            self._patterns, self._angles.shape[1:2], real_dtype(self.dtype), weigh
        )

    @functools.cached_property
    def _host_maps(self) -> HostArray:
        """With the DFT's scale folded in."""
        maps = np.ones((1, *self.grid), self.dtype) if self.maps is None else on_host(self.maps)
        return maps / math.sqrt(math.prod(self.grid))

    def forward(self, x: Array) -> Array:
        """The result is a host array."""
        x, maps = on_host(x), self._host_maps

        def sample(frame: int) -> Array:
            plan = self._plan(frame, self.grid, n_trans=len(maps))
            samples = plan.execute_adjoint(np.ascontiguousarray(maps * x[frame]))
            return samples.reshape(len(maps), *self.samples) * self._valid[frame % len(self._valid)]

        return self._for_each(len(x), (len(maps), *self.samples), self.dtype, sample)

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        data, conjugates, weights = on_host(data), self._host_maps.conj(), self.weights

        def spread(frame: int) -> Array:
            samples = (data[frame] * gain).reshape(len(conjugates), -1) * weights[
                frame % len(weights)
            ]
            plan = self._plan(frame, self.grid, n_trans=len(conjugates))
            images = plan.execute(np.ascontiguousarray(samples, self.dtype))
            return (images * conjugates).sum(axis=0)

        return self.backend.to_device(self._for_each(len(data), self.grid, self.dtype, spread))

    @functools.cached_property
    def _toeplitz_spectrum(self) -> Array:
        padded, weights = toeplitz_shape(self.grid), self.weights
        gain, axes = math.prod(padded) / math.prod(self.grid), tuple(range(len(padded)))

        def transform(frame: int) -> Array:
            plan, phases = self._lag_plan(frame, padded[:-1])
            taps = np.fft.ifftshift(plan.execute(weights[frame] * phases), axes[:-1])
            return np.fft.irfftn(taps.conj(), padded, axes) * gain

        spectrum = self._for_each(self._patterns, padded, real_dtype(self.dtype), transform)
        return self.backend.to_device(spectrum)

    def plan_normal(self) -> LinearMap:
        return self.backend.convolution(self._toeplitz_spectrum, self.maps, self.grid)
