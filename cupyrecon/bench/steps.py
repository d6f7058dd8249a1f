"""Each backend step on made-up data: what `doctor` checks, and what `bench` times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import (
    Array,
    Differences,
    HostArray,
    PatchGroups,
    PatchSearch,
    PatchTracking,
    Shape,
    Tiling,
    real_dtype,
    squared,
)
from cupyrecon.operators.noncartesian import toeplitz_shape

_DIFFERENCES = Differences(time_weight=0.7)
_CURVES = 4  # of a complex basis


@dataclass(frozen=True)
class Prepared:
    """`call` runs a step, which writes to the `changed` arrays and may return more."""

    call: Callable[[], Any]
    changed: list[Array]

    def outputs(self, backend: Backend) -> list[HostArray]:
        returned = self.call()
        extra = [] if returned is None else returned if isinstance(returned, tuple) else [returned]
        return [backend.to_host(array).copy() for array in (*self.changed, *extra)]


class Steps:
    """The same seeded inputs on any backend. `shape` is (frames, rows, columns)."""

    NAMES = (
        "normal_lines",
        "normal_toeplitz",
        "normal_volume",
        "normal_two_sets",
        "normal_subspace",
        "fourier_solve",
        "shrink_blocks",
        "shrink_global",
        "haar_bands",
        "gradient_shares",
        "descend",
        "extrapolate",
        "differences",
        "shrink_vectors",
        "concave_gains",
        "match_patches",
        "track_patches",
        "shrink_patches",
    )

    def __init__(self, backend: Backend, shape: Shape, coils: int, dtype: DTypeLike) -> None:
        self.backend, self.shape, self.grid, self.coils = backend, shape, shape[1:], coils
        self.dtype, self.rng = np.dtype(dtype), np.random.default_rng(0)

    def prepare(self, name: str) -> Prepared:
        self.rng = np.random.default_rng(0)
        prepared: Prepared = getattr(self, name)()
        return prepared

    def _noise(self, *shape: int) -> Array:
        values = self.rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        return self.backend.to_device(values, self.dtype)

    def _uniform(self, *shape: int) -> Array:
        return self.backend.to_device(0.1 + self.rng.random(shape), real_dtype(self.dtype))

    def _series(self) -> Array:
        """Three strong components over weak noise, as in the middle of a reconstruction."""
        strong = self._noise(self.shape[0], 3) @ self._noise(3, *self.grid).reshape(3, -1)
        return strong.reshape(self.shape) + 0.01 * self._noise(*self.shape)

    def _normal(self, shape: Shape, padded: Shape) -> Prepared:
        x, out = self._noise(*shape), self._noise(*shape)
        spectrum, maps = self._uniform(shape[0], *padded), self._noise(self.coils, *shape[1:])
        apply = self.backend.convolution(spectrum, maps, shape[1:])
        return Prepared(lambda: apply(x, out), [out])

    def normal_lines(self) -> Prepared:
        return self._normal(self.shape, (1, self.grid[1]))

    def normal_toeplitz(self) -> Prepared:
        return self._normal(self.shape, toeplitz_shape(self.grid))

    def normal_two_sets(self) -> Prepared:
        x, out = (self._noise(self.shape[0], 2, *self.grid) for _ in range(2))
        spectrum = self._uniform(self.shape[0], 1, self.grid[1])
        apply = self.backend.convolution(
            spectrum, self._noise(2, self.coils, *self.grid), self.grid
        )
        return Prepared(lambda: apply(x, out), [out])

    def normal_subspace(self) -> Prepared:
        x, out = (self._noise(_CURVES, *self.grid) for _ in range(2))
        spectra = self._uniform(_CURVES**2, *toeplitz_shape(self.grid))
        maps = self._noise(self.coils, *self.grid)
        apply = self.backend.coupled_convolution(spectra, _CURVES, maps, self.grid)
        return Prepared(lambda: apply(x, out), [out])

    def normal_volume(self) -> Prepared:
        return self._normal((1, *self.shape), self.shape)

    def fourier_solve(self) -> Prepared:
        x, out = self._noise(*self.shape), self._noise(*self.shape)
        apply = self.backend.fourier_solve(self._uniform(*self.shape), self.grid, 0.5, False)
        return Prepared(lambda: apply(x, out), [out])

    def shrink_blocks(self) -> Prepared:
        x, tiling = self._series(), Tiling(self.grid, (8, 8), (3, 5))
        return Prepared(lambda: self.backend.shrink_blocks(x, tiling, 0.5, 0.5), [x])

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

    def gradient_shares(self) -> Prepared:
        x, share = self._noise(*self.shape), self._uniform(*self.shape)
        return Prepared(
            lambda: self.backend.gradient_shares(x, share, _DIFFERENCES, 2.0, 1), [share]
        )

    def descend(self) -> Prepared:
        x = self._noise(*self.shape)
        target = self._noise(*self.shape)
        share = self._uniform(*self.shape)
        seen = 2 * x
        return Prepared(
            lambda: self.backend.descend(x, seen, target, share, _DIFFERENCES, 0.1, 0.9), [seen]
        )

    def extrapolate(self) -> Prepared:
        x, previous = self._noise(*self.shape), self._noise(*self.shape)
        return Prepared(lambda: self.backend.extrapolate(x, previous, 0.8), [previous])

    def differences(self) -> Prepared:
        x, field, out = (self._noise(*self.shape) for _ in range(3))

        def there_and_back() -> None:
            for axis in range(3):
                self.backend.difference(x, field, axis, _DIFFERENCES)
                self.backend.add_difference_adjoint(field, out, axis, _DIFFERENCES)

        return Prepared(there_and_back, [out])

    def shrink_vectors(self) -> Prepared:
        field = self._noise(3, *self.shape)
        return Prepared(lambda: self.backend.shrink_vectors(field, 2.0, 0.5), [field])

    def concave_gains(self) -> Prepared:
        squares = squared(self._noise(*self.shape))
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


def disagreement(outputs: list[HostArray], reference: list[HostArray]) -> float:
    """The largest relative error among the outputs; infinite if any is not a number."""
    errors = [
        np.linalg.norm((ours - theirs).ravel()) / np.linalg.norm(theirs.ravel().astype(complex))
        for ours, theirs in zip(outputs, reference, strict=True)
    ]
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def allowed_disagreement(dtype: DTypeLike) -> float:
    return 3e-4 if np.dtype(dtype) == np.complex64 else 1e-11
