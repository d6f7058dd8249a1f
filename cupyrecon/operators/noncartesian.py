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
from cupyrecon.backend.terms import Array, HostArray, Shape, real_dtype
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.resources import in_threads, usable_threads


def toeplitz_shape(grid: Shape) -> Shape:
    return tuple(fast_length(2 * size - 1) for size in grid)


class NonCartesianEncoding(CoilEncoding):
    """A x = F(S x) at the points of `traj`, from (frames, *grid) to (frames, coils, *samples).

    `traj` is a host array (frames or 1, *samples, ndim) in cycles per field of view, and `mask`,
    (frames or 1, *samples), says how much each sample counts: m, which is usually 0 or 1.

    Sample i has the weight mᵢ / Σⱼ mⱼ|⟨aᵢ, aⱼ⟩|² (Ong, Uecker and Lustig, 2020), which brings the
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
        super().__init__(shape, maps, backend, dtype)
        self.samples = traj.shape[1:-1]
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
        turns = (self.grid[-1] // 2) * self._angles[frame % len(self._angles), :, -1]
        # Single precision is several times faster, and exact enough once whole turns are off.
        turns = (turns - 2 * np.pi * np.rint(turns / (2 * np.pi))).astype(real_dtype(plan.dtype))
        return plan, np.cos(turns) + 1j * np.sin(turns)

    def _weights_for(self, valid: HostArray, density: HostArray) -> HostArray:
        """From m and Σⱼ mⱼ|⟨aᵢ, aⱼ⟩|², for one frame."""
        return np.asarray(valid / np.maximum(density, 1))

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
            density = plan.execute_adjoint(plan.execute(valid * phases) * window) * phases.conj()
            return self._weights_for(valid, density.real)

        return self._for_each(
            self._patterns, self._angles.shape[1:2], real_dtype(self.dtype), weigh
        )

    @functools.cached_property
    def _host_maps(self) -> HostArray:
        """With the DFT's scale folded in."""
        maps = np.ones((1, 1, *self.grid), self.dtype) if self.maps is None else on_host(self.maps)
        return maps / math.sqrt(math.prod(self.grid))

    def forward(self, x: Array) -> Array:
        """The result is a host array."""
        images, maps = self.by_set(on_host(x)), self._host_maps

        def sample(frame: int) -> Array:
            plan = self._plan(frame, self.grid, n_trans=self.coils)
            seen = (maps * images[frame, :, None]).sum(axis=0)
            samples = plan.execute_adjoint(np.ascontiguousarray(seen))
            taken = self._valid[frame % len(self._valid)] != 0
            return samples.reshape(self.coils, *self.samples) * taken

        return self._for_each(len(x), (self.coils, *self.samples), self.dtype, sample)

    def _weighted(self, data: HostArray, frame: int, gain: float) -> HostArray:
        """One frame's W (gain · data): (coils, samples)."""
        weights = self.weights[frame % len(self.weights)]
        return np.asarray((data[frame] * gain).reshape(data.shape[1], -1) * weights)

    def _gridded(self, data: HostArray, frame: int, gain: float) -> HostArray:
        """One frame's Fᴴ W (gain · data) for each coil, not yet divided by √voxels."""
        coils, samples = data.shape[1], self._weighted(data, frame, gain)
        plan = self._plan(frame, self.grid, n_trans=coils)
        images: HostArray = plan.execute(np.ascontiguousarray(samples, self.dtype))
        return images.reshape(coils, *self.grid)

    def coil_images(self, data: Array, gain: float = 1.0) -> HostArray:
        """Fᴴ W (gain · data) for each coil: (frames, coils, *grid)."""
        data, gain = on_host(data), gain / math.sqrt(math.prod(self.grid))
        _ = self.weights  # made once, before the threads start
        shape = (data.shape[1], *self.grid)
        return self._for_each(len(data), shape, self.dtype, lambda t: self._gridded(data, t, gain))

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        data, conjugates, _ = on_host(data), self._host_maps.conj(), self.weights

        def combine(frame: int) -> Array:
            images = self._gridded(data, frame, gain) * conjugates
            return images.sum(axis=1).reshape(self.shape[1:])

        combined = self._for_each(self.shape[0], self.shape[1:], self.dtype, combine)
        return self.backend.to_device(combined)

    def _spectra(self, count: int, weights_of: Callable[[int], HostArray]) -> Array:
        """Of the point-spread functions of so many real weightings of the frames' samples."""
        padded, _ = toeplitz_shape(self.grid), self.weights
        gain, axes = math.prod(padded) / math.prod(self.grid), tuple(range(len(padded)))

        def transform(frame: int) -> Array:
            plan, phases = self._lag_plan(frame, padded[:-1])
            taps = np.fft.ifftshift(plan.execute(weights_of(frame) * phases), axes[:-1])
            return np.fft.irfftn(taps.conj(), padded, axes) * gain

        spectra = self._for_each(count, padded, real_dtype(self.dtype), transform)
        return self.backend.to_device(spectra)

    @functools.cached_property
    def _toeplitz_spectrum(self) -> Array:
        return self._spectra(self._patterns, self.weights.__getitem__)

    def transfer(self) -> Array:
        return self._toeplitz_spectrum
