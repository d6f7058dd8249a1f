"""How closely an image explains each frame's samples."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.tally import Tally, totals
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import Posed
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.cartesian import CartesianEncoding, collapse_constant_axes


def frame_products(a: Array, b: Array, backend: Backend) -> HostArray:
    """Re⟨a, b⟩ of each frame, added in double precision."""
    products = (backend.inner(a[t], b[t], precise=True) for t in range(len(a)))
    return totals([Tally.of(product) for product in products], backend)


@dataclass(frozen=True)
class Fit:
    """A problem's unknown x, with what one normal operator tells of its misfit."""

    x: Array
    explained: HostArray  # ‖y‖² − ‖A x − y‖², as a sum over the frames of x
    residual: float  # ‖A x − y‖ / ‖y‖

    @classmethod
    def of(cls, problem: LeastSquares, x: Array) -> "Fit":
        explained = -frame_products(x, problem.misfit_factor(x), problem.backend)
        return cls(x, explained, math.sqrt(max(0, 1 - explained.sum() / (2 * problem.energy))))


@dataclass(frozen=True)
class FrameSums:
    """For each frame, sums over its samples, with the weights W that the solver gives them."""

    missed: HostArray  # Σ W |A x − y|²
    energy: HostArray  # Σ W |y|²
    weight: HostArray  # Σ W

    def _rms(self, sums: HostArray) -> HostArray:
        means = np.maximum(sums, 0) / np.where(self.weight > 0, self.weight, np.inf)
        return np.asarray(np.sqrt(means * self.weight.sum() / self.energy.sum()))

    @property
    def misfit(self) -> HostArray:
        """Each frame's RMS of A x − y, over the whole scan's RMS of y. 0 if it has no samples."""
        return self._rms(self.missed)

    @property
    def signal(self) -> HostArray:
        """The same of y itself."""
        return self._rms(self.energy)


@dataclass(frozen=True)
class FrameSamples:
    """A posed scan's samples, frame by frame. They are summed where they lie, on host or GPU."""

    scan: ScanPart
    posed: Posed

    @functools.cached_property
    def _home(self) -> Backend:
        return home_of(self.scan.kspace, self.posed.problem.backend)

    @functools.cached_property
    def _weights(self) -> HostArray:
        """W: (frames, *samples), but of length 1 along axes of a grid that it is constant on."""
        scan, encoding = self.scan, self.posed.encoding
        if scan.traj is not None:
            weights = encoding.weights.reshape(-1, *scan.taken.shape[1:])
        else:
            weights = collapse_constant_axes(scan.trust)
            weights = weights * encoding.weights if self.posed.subspace else weights
        return np.broadcast_to(weights, (len(scan.kspace), *weights.shape[1:]))

    def _taken(self, samples: Array, frame: int) -> Array:
        """Of (coils, *samples). On the host, the readouts that were skipped are left out."""
        weights = self._weights[frame]
        varying = [axis for axis, size in enumerate(weights.shape) if size > 1]
        if self._home.device is not None or len(varying) != 1:
            return samples
        return samples.compress(weights.ravel() != 0, axis=1 + varying[0])

    def _sums(self, predictions: Iterator[Array] | None = None) -> HostArray:
        """Σ W |y − prediction|² of each frame, in the problem's scale."""
        home, sums = self._home, []
        for frame, samples in enumerate(self.scan.kspace):
            missed = self._taken(samples, frame) * self.posed.gain
            if predictions is not None:
                missed = missed - self._taken(next(predictions), frame)
            weights = self._weights[frame]
            if missed.shape != samples.shape:
                weights = self._taken(weights[None], frame)[0]
            weighted = home.power(missed, 0) * home.to_device(weights, np.float32)
            sums.append(weighted.sum(dtype=np.float64))
        return home.to_host(home.xp.stack(sums))

    @functools.cached_property
    def _energy(self) -> HostArray:
        return self._sums()

    def _through_basis(self, x: Array) -> Iterator[Array]:
        """A x, a frame at a time: on the grid, a long series' k-space may not fit in memory."""
        home, encoding, subspace = self._home, self.posed.encoding, self.posed.subspace
        assert subspace is not None
        if not isinstance(encoding, CartesianEncoding):
            samples = encoding.forward(x)
            return iter(on_host(samples) if home.device is None else samples)
        spectra = CartesianEncoding.forward(encoding, x)  # of the coefficient images
        spectra = on_host(spectra) if home.device is None else spectra
        curves = home.to_device(subspace.curves, x.dtype)
        return (home.xp.tensordot(curves[t], spectra, 1) for t in range(len(curves)))

    def sums(self, fit: Fit) -> FrameSums:
        if self.posed.subspace:
            missed = self._sums(self._through_basis(fit.x))
        else:
            missed = self._energy - fit.explained
        weights = self._weights.reshape(len(missed), -1)
        repeats = self.scan.kspace[0].size / weights.shape[1]
        return FrameSums(missed, self._energy, weights.sum(axis=1, dtype=float) * repeats)
