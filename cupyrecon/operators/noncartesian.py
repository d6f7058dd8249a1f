"""Fourier samples off the grid, seen through coils.

The normal operator is a convolution (it is Toeplitz), so iterations need no gridding, only FFTs.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.coils import combined, for_frames, seen_by_coils
from cupyrecon.backend.fft_lengths import toeplitz_shape
from cupyrecon.backend.terms import Array, HostArray, Shape, real_dtype
from cupyrecon.operators.coils import CoilEncoding


class NonCartesianEncoding(CoilEncoding):
    """A x = F(S x) at the points of `traj`, from (frames, *grid) to (frames, coils, *samples).

    `traj` is a host array (frames or 1, *samples, ndim) in cycles per field of view, and `mask`,
    (frames or 1, *samples), says how much each sample counts: m, which is usually 0 or 1.

    Sample i has the weight mᵢ / Σⱼ mⱼ|⟨aᵢ, aⱼ⟩|² (Ong, Uecker and Lustig, 2020), which brings the
    eigenvalues of Aᴴ W A near 1 however densely the centre is sampled. If not `balanced`, its
    weight is mᵢ. With simultaneous slices, each term of that sum also has the two samples'
    `overlaps`, as `phase_terms` gives them.
    """

    def __init__(
        self,
        shape: Shape,
        traj: HostArray,
        mask: HostArray | None,
        maps: Array | None,
        backend: Backend,
        dtype: DTypeLike,
        *,
        balanced: bool = True,
        overlaps: Sequence[tuple[HostArray, HostArray]] = (),
    ) -> None:
        super().__init__(shape, maps, backend, dtype)
        self.samples, self._balanced = traj.shape[1:-1], balanced
        self._gridding = backend.gridding(shape, dtype, self.coils, math.prod(self.samples))
        self._home = self._gridding.home
        radians_per_cycle = 2 * np.pi / np.array(self.grid)
        self._angles = list(traj.reshape(len(traj), -1, len(self.grid)) * radians_per_cycle)
        valid = np.ones(1, bool) if mask is None else mask
        self._valid = np.broadcast_to(valid, (len(valid), *self.samples))
        self._overlaps = [tuple(map(self._flat, pair)) for pair in overlaps]
        self._patterns = max(len(traj), len(self._valid), *(len(a) for a, _ in self._overlaps))

    def _flat(self, values: HostArray) -> HostArray:
        """(frames or 1, samples), from an array that broadcasts to (frames, *samples)."""
        return np.broadcast_to(values, (len(values), *self.samples)).reshape(len(values), -1)

    def _take_maps(self, maps: Array | None) -> None:
        super()._take_maps(maps)
        vars(self).pop("_home_maps", None)

    def keep_plans(self) -> None:
        self._gridding.keeps_plans = True

    def _stacked(
        self, count: int, shape: Shape, dtype: DTypeLike, work: Callable[[slice], Array]
    ) -> Array:
        """work(frames) for all `count` of them, in one array, where gridding runs."""
        out = self._home.xp.empty((count, *shape), dtype)

        def fill(frames: slice) -> None:
            self._home.copy_into(out[frames], work(frames))

        self._gridding.for_runs(count, fill)
        return out

    def _weights_for(self, valid: HostArray, density: HostArray) -> HostArray:
        """From m and Σⱼ mⱼ|⟨aᵢ, aⱼ⟩|²."""
        return np.asarray(valid / np.maximum(density, 1))

    def _densities(self, valid: HostArray) -> HostArray:
        def of_run(frames: slice) -> Array:
            return self._gridding.densities(self._angles, frames, valid[frames])

        return self._home.to_host(self._stacked(len(valid), valid.shape[1:], np.float32, of_run))

    @functools.cached_property
    def weights(self) -> HostArray:
        """(frames or 1, samples), flattened."""
        valid = self._valid.reshape(len(self._valid), -1)
        weights = valid = np.broadcast_to(valid, (self._patterns, valid.shape[1]))
        if self._balanced:
            each = [alike * self._densities(valid * shares) for shares, alike in self._overlaps]
            density = np.sum(each, axis=0) if each else self._densities(valid)
            weights = self._weights_for(valid, density)
        return np.array(weights, real_dtype(self.dtype), order="C")

    @functools.cached_property
    def _home_weights(self) -> Array:
        return self._home.to_device(self.weights)

    @functools.cached_property
    def _home_maps(self) -> Array | None:
        return None if self.maps is None else self._home.to_device(self.maps)

    @property
    def _unitary(self) -> float:
        """The DFT's scale, which gridding leaves out."""
        return 1 / math.sqrt(math.prod(self.grid))

    @functools.cached_property
    def _sample_scales(self) -> Array:
        """(frames or 1, samples): the DFT's scale where a sample counts, and 0 elsewhere."""
        taken = self._valid.reshape(len(self._valid), -1) != 0
        return self._home.to_device(taken * self._unitary, real_dtype(self.dtype))

    def forward(self, x: Array) -> Array:
        home, maps, scales = self._home, self._home_maps, self._sample_scales
        images = self.by_set(home.to_device(x, self.dtype))
        out = home.xp.empty((len(x), self.coils, scales.shape[1]), self.dtype)

        def sample(frames: slice) -> None:
            seen = seen_by_coils(images[frames], maps, home)
            samples = self._gridding.sample_frames(self._angles, frames, seen)
            home.multiply(for_frames(scales, frames), samples, out=out[frames])

        self._gridding.for_runs(len(x), sample)
        return self.backend.to_device(out).reshape(len(x), self.coils, *self.samples)

    def _weighted(self, data: Array, frames: slice, gain: float) -> Array:
        """W (gain · data) of these frames: (frames, coils, samples)."""
        home, weights = self._home, for_frames(self._home_weights, frames)
        samples = home.scaled(home.to_device(data[frames]), gain, self.dtype)
        samples = samples.reshape(len(samples), -1, weights.shape[-1])
        return home.multiply(weights, samples, out=samples)

    def _gridded(self, data: Array, frames: slice, gain: float) -> Array:
        """Their Fᴴ W (gain · data) for each coil."""
        samples = self._weighted(data, frames, gain * self._unitary)
        return self._gridding.grid_frames(self._angles, frames, samples)

    def coil_images(self, data: Array, gain: float = 1.0) -> HostArray:
        _ = self.weights  # made once, before the threads start
        gridded = functools.partial(self._gridded, data, gain=gain)
        images = self._stacked(len(data), (data.shape[1], *self.grid), self.dtype, gridded)
        return self._home.to_host(images)

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        home, maps, _ = self._home, self._home_maps, self.weights
        out = home.xp.empty((self.shape[0], self.sets, *self.grid), self.dtype)

        def combine(frames: slice) -> None:
            images = self._gridded(data, frames, gain)
            for own in range(self.sets):
                total = combined(images, None if maps is None else maps[own], home)
                home.copy_into(out[frames, own], total)

        self._gridding.for_runs(len(out), combine)
        return self.backend.to_device(out).reshape(self.shape)

    def _spectra(self, count: int, weights_of: Callable[[slice], HostArray]) -> Array:
        """Of the point-spread functions of so many real weightings of the frames' samples."""
        padded, _ = toeplitz_shape(self.grid), self.weights

        def transform(frames: slice) -> Array:
            return self._gridding.spectra(self._angles, frames, weights_of(frames))

        return self.backend.to_device(
            self._stacked(count, padded, real_dtype(self.dtype), transform)
        )

    def _transfer_for(self, weights: HostArray) -> Array:
        return self._spectra(len(weights), weights.__getitem__)

    @functools.cached_property
    def _toeplitz_spectrum(self) -> Array:
        return self._transfer_for(self.weights)

    def transfer(self, shares: HostArray | None = None) -> Array:
        if shares is None:
            return self._toeplitz_spectrum
        return self._transfer_for((self.weights * self._flat(shares)).astype(self.weights.dtype))
