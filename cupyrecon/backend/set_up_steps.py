"""The steps of a run's set-up, on made-up data. backend/steps.py adds those of its iterations."""

import math

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.algebra import ConjugateVectors
from cupyrecon.backend.base import Backend
from cupyrecon.backend.comparison import Prepared, allowed_disagreement
from cupyrecon.backend.map_prior import ErrorVariance, Modes, SeriesPower
from cupyrecon.backend.terms import (
    Array,
    HostArray,
    Shape,
    real_dtype,
)

GRIDDED_FRAMES = 8  # enough to share the cost of planning, as a run's do
_ROUGH = 0.02  # the relative error allowed in the density of samples


class SetUpSteps:
    """The same seeded inputs on any backend. `shape` is (frames, *grid)."""

    def __init__(self, backend: Backend, shape: Shape, coils: int, dtype: DTypeLike) -> None:
        self.backend, self.shape, self.grid, self.coils = backend, shape, shape[1:], coils
        self.dtype, self.rng = np.dtype(dtype), np.random.default_rng(0)

    def _host_noise(self, *shape: int) -> HostArray:
        values = self.rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        return np.asarray(values if self.dtype.kind == "c" else values.real, self.dtype)

    def _noise(self, *shape: int) -> Array:
        return self.backend.to_device(self._host_noise(*shape))

    def _uniform(self, *shape: int) -> Array:
        return self.backend.to_device(0.1 + self.rng.random(shape), real_dtype(self.dtype))

    def algebra(self) -> Prepared:
        """Each call of `Algebra`, much as a fit of coil maps makes them."""
        backend, x, maps = (
            self.backend,
            self._noise(*self.shape),
            self._noise(self.coils, *self.grid),
        )
        waves = [self._noise(5, size) for size in self.grid]
        matrix, mixed = self._uniform(7, 25), self._noise(self.coils, 7)

        def fit() -> tuple[Array, ...]:
            images = backend.multiply(maps[:, None], backend.scaled(x, 0.5, self.dtype))
            matched = backend.multiply(x, images, conjugate=True, sum_axis=1)
            backend.multiply(
                backend.inverse_root(backend.power(matched, 0), 0.1), matched, out=matched
            )
            matched = backend.normalised(matched, 0.1)
            backend.add_product(matched, backend.inner(maps, matched), maps, -1 / maps.size)
            modes = backend.along_axes(matched, waves).reshape(self.coils, -1)
            turned = backend.to_device(matched.swapaxes(0, 2))
            size, mean = backend.inner(x, x, precise=True), backend.mean_frame(matrix)
            backend.times_real(modes, matrix.T, mixed)
            backend.copy_into(turned[::2], turned[1::2][:1])
            return turned, mixed, size, mean, backend.column_sums(matrix.reshape(7, 5, 5))

        return Prepared(fit, [])

    def krylov(self) -> Prepared:
        """Two steps of conjugate gradients and of Lanczos' method, for a diagonal matrix."""
        backend, diagonal = self.backend, self._uniform(*self.shape)
        x, residual, direction, previous = (self._noise(*self.shape) for _ in range(4))
        entries = backend.to_device(self.rng.random((3, 2)))

        def iterate() -> tuple[Array, ...]:
            applied = backend.multiply(diagonal, x)
            energy, reference = backend.conjugate_start(
                ConjugateVectors(x, residual, direction, applied), previous
            )
            vectors = [previous, backend.multiply(x.size**-0.5, x)]
            for step in range(2):
                own = ConjugateVectors(
                    x, residual, direction, backend.multiply(diagonal, direction)
                )
                energy = backend.conjugate_step(own, energy, reference, 1e-9)
                vectors.append(backend.multiply(diagonal, vectors[-1]))
                beside, row = entries[step, 1], entries[step + 1]
                backend.lanczos_step(vectors[-3], vectors[-2], vectors[-1], beside, row)
            return energy, vectors[-1], backend.inner(x, x)

        return Prepared(iterate, [x, residual, direction, entries])

    def map_prior(self) -> Prepared:
        """It is in single precision, whatever the run's is."""
        backend, counts = self.backend, (7, 9)
        waves = zip(self.grid, counts, strict=True)
        cosines = [np.cos(np.outer(np.linspace(0.2, 3, n), np.arange(2 * c - 1))) for n, c in waves]
        used = np.flatnonzero(np.add.outer(*map(np.arange, counts)) < 10)
        blur = self.rng.random((len(used), len(used))) / len(used)
        modes = Modes(cosines, used, 0.1 + self.rng.random(len(used)), blur)
        coefficients = backend.to_device(self._host_noise(self.coils, 63), np.complex64)
        powers = backend.to_device(self.rng.random((2, *self.grid)), np.float32)
        series = SeriesPower(powers, 1, backend.to_device(np.float32(0.2 * powers.size)))
        error = ErrorVariance(backend.to_device(np.float64(-4)), 10, 1, 0.5)
        maps = backend.to_device(self._host_noise(self.coils, *self.grid), np.complex64)

        def learn() -> tuple[Array, ...]:
            prior, scaled = (
                backend.map_prior(modes),
                backend.xp.empty((self.coils, len(used)), maps.dtype),
            )
            for given in (None, coefficients):
                prior.update(coefficients, series, error, learn=True)
                prior.analyse(maps, given, scaled)
                prior.synthesise(scaled, coefficients, maps)
            return prior.ridge, prior.factor, prior.inverse, scaled

        return Prepared(learn, [coefficients, maps])

    def gridding(self, *, frame_by_frame: bool = False) -> Prepared:
        """Each transform, on points spread evenly. Frames take two trajectories in turn."""
        frames, count = min(self.shape[0], GRIDDED_FRAMES), math.prod(self.grid) // 2
        trajectory = list(self.rng.uniform(-np.pi, np.pi, (2, count, len(self.grid))))
        plan = self.backend.frame_gridding if frame_by_frame else self.backend.gridding
        gridding = plan(self.shape, self.dtype, self.coils, count)
        samples = gridding.home.to_device(self._host_noise(frames, self.coils, count))
        weights = (0.1 + self.rng.random((frames, count))).astype(real_dtype(self.dtype))
        found: dict[int, tuple[Array, ...]] = {}

        def transform(run: slice) -> None:
            images = gridding.grid_frames(trajectory, run, samples[run])
            results = [images, gridding.sample_frames(trajectory, run, images)]
            results += [
                own(trajectory, run, weights[run]) for own in (gridding.spectra, gridding.densities)
            ]
            found[run.stop] = tuple(result[-1] for result in results)

        def transform_all() -> tuple[Array, ...]:
            gridding.for_runs(frames, transform)
            return found[frames]

        def comparable(outputs: list[HostArray]) -> list[HostArray]:
            """Only the lags within the grid count; and densities are rough on purpose."""
            images, sampled, spectrum, density = outputs
            taps = np.fft.ifftn(spectrum)[np.ix_(*(np.arange(1 - n, n) for n in self.grid))]
            share = allowed_disagreement(self.dtype) / _ROUGH
            return [images, sampled, taps, 1 + share * np.log(np.abs(density), dtype=float)]

        return Prepared(transform_all, [], comparable)
