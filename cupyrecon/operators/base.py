"""A measurement operator A, and the least-squares term that solvers see of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.tally import Tally, totals
from cupyrecon.backend.terms import Array, Differences, LinearMap, Shape, real_dtype

_LANCZOS_MARGIN = 1.04  # the estimate comes from below


class Operator(ABC):
    """A linear map from series of `shape`, (frames, *grid), to data."""

    lanczos_steps = 10

    def __init__(self, shape: Shape, backend: Backend, dtype: DTypeLike) -> None:
        self.shape, self.backend = tuple(shape), backend
        self.dtype: np.dtype[Any] = np.dtype(dtype)

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """A x."""

    @abstractmethod
    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        """Aᴴ W (gain · data), where W weights the samples; it is 1 unless a subclass says so."""

    def plan_normal(self) -> LinearMap:
        """out = Aᴴ W A x."""

        def apply(x: Array, out: Array) -> None:
            out[...] = self.adjoint(self.forward(x))

        return apply

    def spectrum(self) -> Array | None:
        """The eigenvalues of Aᴴ W A, if the FFT of each frame diagonalises it."""
        return None

    def probe(self, frames: int | None = None) -> Array:
        """A fixed series of white noise with unit variance."""
        frame = np.random.default_rng(0).standard_normal(self.shape[1:], np.float32)
        count = frames or self.shape[0]
        signs = np.random.default_rng(1).choice([-1, 1], (count, *[1] * frame.ndim))
        return self.backend.multiply(
            *(self.backend.to_device(a, self.dtype) for a in (signs, frame))
        )

    def norm(self, normal: LinearMap) -> float:
        """‖Aᴴ W A‖, or a little more."""
        return self.lanczos_norm(normal)

    def lanczos_norm(self, normal: LinearMap, frames: int | None = None) -> float:
        """That of `normal`, which takes all frames or so many, by Lanczos steps."""
        backend, vector = self.backend, self.probe(frames)
        vector = backend.multiply(1 / math.sqrt(vector.size), vector)
        entries = backend.xp.zeros((1 + self.lanczos_steps, 2), float)
        previous = vector
        for step in range(self.lanczos_steps):
            following = backend.xp.empty_like(vector)
            normal(vector, following)
            backend.lanczos_step(previous, vector, following, entries[step, 1], entries[step + 1])
            previous, vector = vector, following
        diagonals, besides = backend.to_host(entries)[1:].T
        if not np.isfinite(diagonals + besides).all():
            return math.nan
        tridiagonal = np.diag(diagonals) + np.diag(besides[:-1], -1)
        return _LANCZOS_MARGIN * float(np.linalg.eigvalsh(tridiagonal)[-1])


@dataclass(frozen=True)
class Statistics:
    """What is measured from the data for the default rules. No solver reads it."""

    coverage: float = 1.0  # the mean eigenvalue of AᴴA: for MRI, the share of k-space sampled
    sampled: float = 0.0  # see `mri.completeness`. Other problems always count as incomplete
    determined: bool = False  # each frame is, by its own samples. See `mri.completeness`
    unitary: bool = False  # and AᴴA is the identity, so that Aᴴy is the image
    noise: float = 0.0  # its deviation in one sample
    detail: float = 0.1  # the deviation of the signal at middling frequencies
    fill: float = 0.4  # the share of the image that is bright: mean(|x|²)² / mean(|x|⁴)
    coils: int = 1
    sample_weight: float = 1.0  # Σw² / Σw, if the samples are weighted
    coherent: bool = False  # what is missed lies together, as high frequencies do
    off_grid: bool = False  # as spokes and spirals are
    alias: float = 0.0  # the strongest folded copy of a point, over the point


@dataclass(frozen=True)
class FrameAxes:
    """What the first axis of a problem's unknown runs over."""

    period: int | None = None  # see `Differences`
    periodic: bool = False  # they are the phases of a cycle
    are_coefficients: bool = False  # of a basis, so they have no order in time

    def differences(
        self, time_weight: float, periodic: bool, space_weight: float = 1
    ) -> Differences:
        time_weight *= not self.are_coefficients
        return Differences(time_weight, periodic or self.periodic, space_weight, self.period)


@dataclass(frozen=True)
class LeastSquares:
    """½‖A x − y‖², scaled so that x has an RMS of about 1 and ‖AᴴA‖ is about 1."""

    backend: Backend
    normal: LinearMap  # AᴴA
    target: Array  # Aᴴy
    energy: float  # ½‖y‖²
    norm: float  # ‖AᴴA‖, or a little more
    spectrum: Array | None  # see `Operator.spectrum`
    scale: float  # x · scale is the image in the data's own units
    statistics: Statistics = Statistics()
    frames: FrameAxes = FrameAxes()
    real: bool = False
    start: Array | None = None  # an image to start from, already scaled
    # For a series in time: plans the mean of the frames' AᴴA, which takes one frame.
    plan_pooled: Callable[[], LinearMap] | None = None
    sets: int = 1  # of maps, in all slices. Their images are joined along the grid's first axis
    original: Any = None  # the caller's own code is given this kind of array; NumPy's for None

    @property
    def shape(self) -> Shape:
        return tuple(self.target.shape)

    @property
    def real_dtype(self) -> np.dtype[Any]:
        return real_dtype(self.target.dtype)

    def first_image(self) -> Array:
        if self.start is None:
            return self.backend.multiply(1 / self.norm, self.target)
        return self.start.copy()

    def misfit_factor(self, x: Array) -> Array:
        """AᴴA x − 2 Aᴴy. Its inner product with x is ‖A x − y‖² − ‖y‖²."""
        factor = self.backend.xp.empty_like(x)
        self.normal(x, factor)
        self.backend.add_product(factor, -2.0, self.target)
        return factor

    def misfit(self, x: Array, *, precise: bool = False) -> Tally:
        """½‖A x − y‖². Its terms nearly cancel; `precise` adds them in double precision."""
        product = self.backend.inner(x, self.misfit_factor(x), precise=precise)
        return Tally(self.energy) + Tally.of(product) / 2

    def precise_misfit(self, x: Array) -> float:
        return float(totals([self.misfit(x, precise=True)], self.backend)[0])

    def for_real_images(self) -> "LeastSquares":
        """The same term over real x: the real parts of AᴴA and Aᴴy."""
        xp, spectrum = self.backend.xp, self.spectrum

        def real_part(x: Array) -> Array:
            return x.real.astype(x.dtype)

        def normal(x: Array, out: Array) -> None:
            self.normal(x, out)
            out[...] = real_part(out)

        if spectrum is not None:
            axes = tuple(range(1, spectrum.ndim))
            spectrum = (spectrum + xp.roll(xp.flip(spectrum, axes), (1,) * len(axes), axes)) / 2
        start = None if self.start is None else real_part(self.start)
        target = real_part(self.target)
        parts = {"normal": normal, "target": target, "spectrum": spectrum, "start": start}
        return replace(self, **parts, real=True, plan_pooled=None)
