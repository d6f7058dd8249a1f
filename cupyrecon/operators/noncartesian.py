"""Fourier samples off the grid, seen through coils.

The normal operator is a convolution (it is Toeplitz), so iterations need no gridding, only FFTs.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.coils import combined, seen_by_coils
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

    def _angles_of(self, frame: int) -> HostArray:
        angles: HostArray = self._angles[frame % len(self._angles)]
        return angles

    def _for_each(
        self, count: int, shape: Shape, dtype: DTypeLike, work: Callable[[int], Array]
    ) -> Array:
        """work(frame) for each, stacked, where gridding runs."""
        out = self._home.xp.empty((count, *shape), dtype)
        self._gridding.for_each(count, lambda t: out.__setitem__(t, self._home.to_device(work(t))))
        return out

    def _weights_for(self, valid: HostArray, density: HostArray) -> HostArray:
        """From m and Σⱼ mⱼ|⟨aᵢ, aⱼ⟩|², for one frame."""
        return np.asarray(valid / np.maximum(density, 1))

    def _density(self, frame: int, valid: HostArray) -> HostArray:
        density = functools.partial(self._gridding.density, self._angles_of(frame))
        if not self._overlaps:
            return density(valid)
        own = frame % len(self._overlaps[0][0])
        each = [alike[own] * density(valid * shares[own]) for shares, alike in self._overlaps]
        return np.asarray(np.sum(each, axis=0))

    @functools.cached_property
    def weights(self) -> HostArray:
        """(frames or 1, samples), flattened."""
        weights = np.empty((self._patterns, math.prod(self.samples)), real_dtype(self.dtype))
        if not self._balanced:
            weights[...] = self._valid.reshape(len(self._valid), -1)
            return weights

        def weigh(frame: int) -> None:
            valid = self._valid[frame % len(self._valid)].ravel()
            weights[frame] = self._weights_for(valid, self._density(frame, valid))

        self._gridding.for_each(self._patterns, weigh)
        return weights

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

        def sample(frame: int) -> None:
            seen = seen_by_coils(images[frame : frame + 1], maps, home)[0]
            samples = self._gridding.to_samples(self._angles_of(frame), seen)
            home.multiply(scales[frame % len(scales)], samples, out=out[frame])

        self._gridding.for_each(len(x), sample)
        return self.backend.to_device(out).reshape(len(x), self.coils, *self.samples)

    def _weighted(self, data: Array, frame: int, gain: float) -> Array:
        """One frame's W (gain · data): (coils, samples)."""
        home, weights = self._home, self._home_weights[frame % len(self.weights)]
        samples = home.scaled(home.to_device(data[frame]), gain, self.dtype)
        samples = samples.reshape(-1, len(weights))
        return home.multiply(weights, samples, out=samples)

    def _gridded(self, data: Array, frame: int, gain: float) -> Array:
        """One frame's Fᴴ W (gain · data) for each coil."""
        samples = self._weighted(data, frame, gain * self._unitary)
        return self._gridding.to_grid(self._angles_of(frame), samples)

    def coil_images(self, data: Array, gain: float = 1.0) -> HostArray:
        _ = self.weights  # made once, before the threads start
        shape = (data.shape[1], *self.grid)
        images = self._for_each(
            len(data), shape, self.dtype, lambda t: self._gridded(data, t, gain)
        )
        return self._home.to_host(images)

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        home, maps, _ = self._home, self._home_maps, self.weights
        out = home.xp.empty((self.shape[0], self.sets, *self.grid), self.dtype)

        def combine(frame: int) -> None:
            images = self._gridded(data, frame, gain)[None]
            for own in range(self.sets):
                out[frame, own] = combined(images, None if maps is None else maps[own], home)[0]

        self._gridding.for_each(len(out), combine)
        return self.backend.to_device(out).reshape(self.shape)

    def _spectra(self, count: int, weights_of: Callable[[int], HostArray]) -> Array:
        """Of the point-spread functions of so many real weightings of the frames' samples."""
        padded, _ = toeplitz_shape(self.grid), self.weights

        def transform(frame: int) -> Array:
            return self._gridding.spectrum(self._angles_of(frame), weights_of(frame))

        return self.backend.to_device(
            self._for_each(count, padded, real_dtype(self.dtype), transform)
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
