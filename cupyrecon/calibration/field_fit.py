"""The smooth field with which an image fits all coils best.

Blur mixes neighbouring voxels, which each coil sees with other sensitivities. So no image fits
blurred data in all coils at once, whatever the anatomy. That corrects the estimate by sharpness,
which the anatomy's own phase misleads. The method is variable projection: Gauss-Newton steps in the
field, each with the image solved for.
"""

import math

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape, squared
from cupyrecon.calibration.basis import CosineBasis, pixel_places
from cupyrecon.calibration.coarse import brightest_runs, readout_seconds, within_window
from cupyrecon.calibration.focus import HIGHEST
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import pose
from cupyrecon.solvers.quadratic import conjugate_gradients

# Each step solves for an image once for each mode of the field, so these are small.
_SIDES, _FINE_SIDES = {2: 44, 3: 20}, {2: 72, 3: 24}  # voxels, by the grid's axes
_IMAGE_STEPS, _CHANGE_STEPS = 40, 12  # of conjugate gradients
_STEPS = 4  # of Gauss-Newton, which share the first one's slopes
_FRAMES, _FULLNESS = 4, 0.1  # frames that differ must not be pooled, unless they are nearly empty
_DOUBT = 0.15  # turns: the prior's deviation for a step


class _Fitted:
    """A scan's least-squares image, and what that leaves of its samples."""

    def __init__(self, scan: ScanPart, backend: Backend) -> None:
        posed = pose(scan, backend, np.complex64)
        self._problem, self._encoding, self._backend = posed.problem, posed.encoding, backend
        self._encoding.keep_plans()
        self._times = np.asarray(scan.physics.sample_times, np.float32)[:, None]
        self._roots = np.sqrt(self._encoding.weights).reshape(
            len(scan.kspace), 1, *scan.kspace.shape[2:]
        )
        self.image = self._solved(self._problem.target, _IMAGE_STEPS)
        self.residual = self._weighted(scan.kspace * posed.gain - self._samples(self.image))
        self.observations = posed.observations
        self.misfit = float(squared(self.residual).sum()) / (2 * self._problem.energy)

    def _solved(self, target: Array, steps: int) -> Array:
        return conjugate_gradients(self._problem.normal, target, None, steps, self._backend)

    def _samples(self, image: Array) -> HostArray:
        return self._backend.to_host(self._encoding.forward(image))

    def _weighted(self, samples: HostArray) -> HostArray:
        return np.asarray(samples * self._roots, np.complex64).ravel().view(np.float32)

    def slope(self, change: HostArray) -> HostArray:
        """Of the samples as the field moves by `change` Hz, less what the image can make up for."""
        backend, slices = self._backend, len(change)
        by_slice = self.image.reshape(len(self.image), slices, -1, *change.shape[1:])
        turned = backend.multiply(backend.to_device(change[:, None], np.float32), by_slice)
        samples = self._samples(turned.reshape(self.image.shape)) * (-2j * np.pi * self._times)
        made_up = self._solved(self._encoding.adjoint(samples), _CHANGE_STEPS)
        return self._weighted(samples - self._samples(made_up))


def _modes(basis: CosineBasis, slices: int, grid: Shape) -> HostArray:
    """(slices · modes, slices, *grid)."""
    waves = basis.waves(pixel_places(grid))
    units = np.eye(math.prod(basis.counts))[basis.modes].reshape(-1, *basis.counts)
    modes = along_axes(units, waves)
    return np.asarray(np.einsum("st,m...->smt...", np.eye(slices), modes)).reshape(
        -1, slices, *grid
    )


def _small(scan: ScanPart, *, fine: bool) -> ScanPart:
    side = (_FINE_SIDES if fine else _SIDES)[len(scan.grid)]
    return brightest_runs(within_window(scan, side), _FULLNESS, _FRAMES)


def misfit_of(scan: ScanPart, backend: Backend, *, fine: bool = False) -> float:
    """The share of the energy that no image explains, in a few frames at low resolution."""
    return _Fitted(_small(scan, fine=fine), backend).misfit


def refitted(scan: ScanPart, backend: Backend, *, fine: bool) -> HostArray:
    """The field map of a calibrated scan with several coils, after a few steps from its own."""
    ndim, small = len(scan.grid), _small(scan, fine=fine)
    basis = CosineBasis([1] * ndim, [HIGHEST[ndim]] * ndim)
    modes, start = _modes(basis, scan.slices, small.grid), np.asarray(small.physics.field_map)
    fitted = _Fitted(small, backend)
    slopes = np.array([fitted.slope(mode) for mode in modes])
    prior = (1 + basis.frequencies**2) ** -1.5
    prior = np.tile(prior / prior.sum(), scan.slices) * (_DOUBT / readout_seconds(scan)) ** 2
    gram, coefficients = (slopes @ slopes.T).astype(float), np.zeros(len(modes))
    for step in range(_STEPS):
        if step:
            moved = start + np.tensordot(coefficients, modes, 1)
            fitted = _Fitted(small.with_physics(field_map=moved), backend)
        ridge = squared(fitted.residual).sum() / fitted.observations / prior
        coefficients += np.linalg.solve(gram + np.diag(ridge), slopes @ fitted.residual)
    change = np.tensordot(coefficients, _modes(basis, scan.slices, scan.grid), 1)
    return np.asarray(np.asarray(scan.physics.field_map) + change)
