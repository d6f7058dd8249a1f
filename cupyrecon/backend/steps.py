"""Each backend step on made-up data: what trials and `doctor` check, and `bench` times."""

import math

import numpy as np

from cupyrecon.backend.comparison import Prepared
from cupyrecon.backend.fft_lengths import toeplitz_shape
from cupyrecon.backend.set_up_steps import SetUpSteps
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import (
    FLOW_CELL,
    Array,
    Differences,
    HostArray,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Shape,
    Smoothing,
    Stride,
    Tiling,
    WarpSources,
    real_dtype,
)

_DIFFERENCES = Differences(time_weight=0.7)
# Noise, and a threshold over √rows + √columns that lies among its singular values. Errors in the
# small ones then show.
_LOUD, _WITHIN_NOISE = 0.3, 0.2
_CURVES = 4  # of a complex basis


class Steps(SetUpSteps):
    """NAMES need a 2-D grid."""

    NAMES = (
        "normal_lines",
        "normal_toeplitz",
        "normal_volume",
        "normal_two_sets",
        "normal_subspace",
        "normal_terms",
        "fourier_solve",
        "shrink_blocks",
        "blocks_gradient",
        "shrink_bands",
        "shrink_global",
        "haar_bands",
        "patch_planes",
        "gradient_shares",
        "descend",
        "extrapolate",
        "momentum_passes",
        "sparse_term",
        "warp",
        "warp_adjoint",
        "flow_equations",
        "differences",
        "shrink_vectors",
        "concave_gains",
        "match_patches",
        "track_patches",
        "shrink_patches",
        "algebra",
        "krylov",
        "gridding",
    )

    def prepare(self, name: str) -> Prepared:
        self.rng = np.random.default_rng(0)
        prepared: Prepared = getattr(self, name)()
        return prepared

    def _low_rank(self, count: int, rows: int, columns: int, noise: float) -> HostArray:
        """Three strong components over `noise`, as in the middle of a reconstruction."""
        strong = self._host_noise(count, rows, 3) @ self._host_noise(count, 3, columns)
        return np.asarray(strong + noise * self._host_noise(count, rows, columns))

    def _series(self, *count: int, noise: float = 0.01) -> Array:
        matrices = self._low_rank(math.prod(count), self.shape[0], math.prod(self.grid), noise)
        return self.backend.to_device(matrices.reshape(*count, *self.shape))

    def convolution(self, padded: Shape, sets: int = 1, *, coupled: bool = False) -> Prepared:
        """With no `sets` there are no maps."""
        backend, frames = self.backend, self.shape[0]
        x, out = (self._noise(frames, max(1, sets), *self.grid) for _ in range(2))
        spectra = self._uniform(frames**2 if coupled else frames, *padded)
        maps = self._noise(sets, self.coils, *self.grid) if sets else None
        if coupled:
            apply = backend.coupled_convolution(spectra, frames, maps, self.grid)
        else:
            apply = backend.convolution(spectra, maps, self.grid)
        return Prepared(lambda: apply(x, out), [out])

    def _reshaped(self, *shape: int) -> "Steps":
        return Steps(self.backend, shape, self.coils, self.dtype)

    def normal_lines(self) -> Prepared:
        return self.convolution((1, self.grid[1]))

    def normal_toeplitz(self) -> Prepared:
        return self.convolution(toeplitz_shape(self.grid))

    def normal_two_sets(self) -> Prepared:
        return self.convolution((1, self.grid[1]), sets=2)

    def normal_subspace(self) -> Prepared:
        steps = self._reshaped(_CURVES, *self.grid)
        return steps.convolution(toeplitz_shape(self.grid), coupled=True)

    def terms(self, padded: Shape, sets: int) -> Prepared:
        """Three, with factors that vary over the grid."""
        x, out = (self._noise(self.shape[0], sets, *self.grid) for _ in range(2))
        spectra, factors = self._uniform(len(x), 3, *padded), self._noise(3, 1, *self.grid)
        maps = self._noise(sets, self.coils, *self.grid)
        apply = self.backend.modulated_convolution(spectra, factors, maps, self.grid)
        return Prepared(lambda: apply(x, out), [out])

    def normal_terms(self) -> Prepared:
        return self.terms(toeplitz_shape(self.grid), 1)

    def normal_volume(self) -> Prepared:
        return self._reshaped(1, *self.shape).convolution(self.shape)

    def fourier_solve(self) -> Prepared:
        x, out = self._noise(*self.shape), self._noise(*self.shape)
        apply = self.backend.fourier_solve(self._uniform(*self.shape), self.grid, 0.5, False)
        return Prepared(lambda: apply(x, out), [out])

    def shrink_blocks(self) -> Prepared:
        x, tiling = self._series(), Tiling(self.grid, (8, 8), (3, 5))
        return Prepared(lambda: self.backend.shrink_blocks(x, tiling, 0.5, 0.5), [x])

    def blocks_gradient(self) -> Prepared:
        """The threshold lies in a gap between singular values, since the gradient jumps at each."""
        x, gradient = self._series(), self._noise(*self.shape)
        self.backend.add_product(gradient, 0.3, x)  # so that the threshold's terms do not cancel
        arguments = (gradient, x, Tiling(self.grid, (8, 8), (3, 5)), 3.0, 0.5)
        return Prepared(lambda: self.backend.blocks_gradient(*arguments), [gradient])

    def bands(self, count: int, block: Shape, *, precise: bool = False) -> Prepared:
        bands = self._series(count, noise=_LOUD)
        tiling = Tiling(self.grid, block, tuple(side // 2 for side in block))
        threshold = _WITHIN_NOISE * (math.sqrt(self.shape[0]) + math.sqrt(math.prod(block)))
        thresholds = (1.3 * threshold, threshold)
        return Prepared(
            lambda: self.backend.shrink_bands(bands, tiling, thresholds, 0.5, precise=precise),
            [bands],
        )

    def shrink_bands(self) -> Prepared:
        return self._reshaped(self.shape[0], *(n // 2 for n in self.grid)).bands(4, (4, 4))

    def stack(self, *, precise: bool = False) -> Prepared:
        """Here `shape` is (matrices, rows, columns)."""
        matrices = self._low_rank(self.shape[0], self.shape[1], self.shape[2], _LOUD)
        matrices[0] = 0
        stack = self.backend.to_device(matrices)
        threshold = _WITHIN_NOISE * sum(map(math.sqrt, self.grid))
        return Prepared(
            lambda: self.backend.shrink_singular_values(stack, threshold, 0.5, precise=precise),
            [stack],
        )

    def shrink_global(self) -> Prepared:
        stack = self._series().reshape(1, self.shape[0], -1)
        return Prepared(lambda: self.backend.shrink_singular_values(stack, 5.0, 0.5), [stack])

    def haar_bands(self) -> Prepared:
        x = self._noise(*self.shape)
        bands = self._noise(4, self.shape[0], *(n // 2 for n in self.grid))

        def there_and_back() -> None:
            self.backend.haar_bands(x, bands, (1, 0))
            self.backend.haar_bands(x, bands, (0, 1), back=True)

        return Prepared(there_and_back, [x, bands])

    def patch_planes(self) -> Prepared:
        image = self._noise(*self.shape)
        stack = self._noise(16, self.shape[0], *(n // 4 for n in self.grid))

        def there_and_back() -> None:
            self.backend.patch_planes(image, stack, (7, 2))
            self.backend.patch_planes(image, stack, (0, 5), back=True)

        return Prepared(there_and_back, [image, stack])

    def gradient_shares(self) -> Prepared:
        x, share = self._noise(*self.shape), self._uniform(*self.shape)
        return Prepared(
            lambda: self.backend.gradient_shares(x, share, _DIFFERENCES, 2.0, 1), [share]
        )

    def descend(self) -> Prepared:
        x = self._noise(*self.shape)
        target = self._noise(*self.shape)
        share = self._uniform(*self.shape)
        seen, stride = 2 * x, Stride(self._noise(*self.shape), 0.5, 0.9)
        return Prepared(
            lambda: self.backend.descend(x, seen, target, share, _DIFFERENCES, 0.1, stride), [seen]
        )

    def extrapolate(self) -> Prepared:
        x, previous = self._noise(*self.shape), self._noise(*self.shape)
        return Prepared(lambda: self.backend.extrapolate(x, previous, 0.8), [previous])

    def momentum_passes(self) -> Prepared:
        backend, values = self.backend, self._host_noise(*self.shape)
        x, seen = backend.to_device(values), backend.to_device(4 * values)
        target, previous, mean = (self._noise(*self.shape) for _ in range(3))
        share, smoothing = self._uniform(*self.shape), Smoothing(_DIFFERENCES, 0.1, 2.0, 1.0)

        def iterate() -> tuple[Tally, ...]:
            stride = Stride(previous, 0.5, 0.9)
            cost = backend.descend_smoothed(x, seen, target, share, smoothing, stride)
            return cost, *backend.advance(seen, previous, 0.8, mean, 0.25)

        return Prepared(iterate, [seen, previous, mean])

    def sparse_term(self) -> Prepared:
        """The limits are such that about a tenth of the voxels stand out."""
        x, sparse = self._noise(*self.shape), self._noise(*self.shape)
        levels = self.backend.to_device((1 + 5j) * (0.5 + self.rng.random(self.grid)), self.dtype)

        def keep() -> Array:
            self.backend.set_sparse_aside(x, sparse)
            return self.backend.keep_sparse(x, sparse, levels, 6.0 * 3 ** len(self.grid), 0.1, 0.2)

        return Prepared(keep, [x, sparse])

    def warp(self) -> Prepared:
        """Both interpolations. The shifts reach beyond the grid."""
        x, out, back = (self._noise(*self.shape) for _ in range(3))
        shifts = self.rng.uniform(-3, 3, (self.shape[0], len(self.grid), *self.grid))
        field = self.backend.to_device(shifts, real_dtype(self.dtype))

        def there_and_on() -> None:
            self.backend.warp(x, field, out)
            self.backend.warp(out, field, back, sinc=True, add=True)

        return Prepared(there_and_on, [out, back])

    def warp_adjoint(self) -> Prepared:
        x, out = self._noise(*self.shape), self._noise(*self.shape)
        shifts = self.rng.uniform(-3, 3, (self.shape[0], len(self.grid), *self.grid))
        sources = WarpSources.of(shifts.astype(real_dtype(self.dtype)), self.backend.to_device)
        return Prepared(lambda: self.backend.warp_adjoint(x, sources, out), [out])

    def flow_equations(self) -> Prepared:
        grid = [FLOW_CELL * -(-size // FLOW_CELL) for size in self.grid]
        series, reference = self._uniform(self.shape[0], *grid), self._uniform(*grid)
        return Prepared(lambda: self.backend.flow_equations(series, reference, 0.3, 0.01), [])

    def differences(self) -> Prepared:
        x, field, out = (self._noise(*self.shape) for _ in range(3))

        def there_and_back() -> None:
            for axis in range(3):
                self.backend.difference(x, field, axis, _DIFFERENCES)
                self.backend.add_difference_adjoint(field, out, axis, _DIFFERENCES)

        return Prepared(there_and_back, [out])

    def shrink_vectors(self) -> Prepared:
        field = self._noise(3, *self.shape)
        return Prepared(lambda: self.backend.shrink_vectors(field, field, 2.0, 0.5), [field])

    def concave_gains(self) -> Prepared:
        squares = self.backend.power(self._noise(1, *self.shape), 0)
        return Prepared(lambda: self.backend.concave_gains(squares, 1.0, 0.5, "arctan"), [])

    def _search(self) -> tuple[Array, PatchSearch]:
        """Whole numbers, so that every backend finds the same distances to the last bit."""
        (rows, columns), window = self.grid, tuple(min(21, n - 5) for n in self.grid)
        image = self.backend.to_device(self.rng.integers(0, 100, self.grid), real_dtype(self.dtype))
        firsts = np.add.outer(
            np.arange(0, rows - 4 - window[0], 3) * columns,
            np.arange(0, columns - 4 - window[1], 3),
        )
        windows = self.backend.to_device(firsts.ravel(), np.int64)
        return image, PatchSearch(windows + columns + 1, windows, window, 6, 20)

    def match_patches(self) -> Prepared:
        image, search = self._search()
        return Prepared(lambda: self.backend.match_patches(image, search), [])

    def track_patches(self) -> Prepared:
        picture, (rows, columns) = self.rng.random(self.grid), self.grid
        frames = [np.roll(picture, (t % 3, -(t % 2)), (0, 1)) for t in range(self.shape[0])]
        guide = self.backend.to_device(np.array(frames), real_dtype(self.dtype))
        origins = np.add.outer(np.arange(0, rows - 8, 6) * columns, np.arange(1, columns - 5, 6))
        tracking = PatchTracking(self.backend.to_device(origins.ravel(), np.int64), 0, 6, 3)
        return Prepared(lambda: self.backend.track_patches(guide, tracking), [])

    def shrink_patches(self) -> Prepared:
        backend, (image, search) = self.backend, self._search()
        groups = PatchGroups.indexed(
            backend.match_patches(image, search), 6, image.size, backend.xp
        )
        total, coverage = 0 * image, 0 * image

        def shrink() -> None:
            stack, means = backend.gather_patches(image, groups)
            backend.shrink_singular_values(stack, 200.0, 0)
            backend.add_patches(total, coverage, stack, means, groups)

        return Prepared(shrink, [total, coverage])

    def patch_searches(self) -> Prepared:
        """Every step of patches that has a tuned kernel."""
        backend, (image, search), tracking = self.backend, self._search(), self.track_patches()
        origins = backend.match_patches(image, search)
        groups = PatchGroups.indexed(origins, search.side, image.size, backend.xp)

        def search_and_gather() -> tuple[Array, ...]:
            found = backend.match_patches(image, search)
            return found, tracking.call(), *backend.gather_patches(image, groups)

        return Prepared(search_and_gather, [])
