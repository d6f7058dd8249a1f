"""The centre of k-space, combined over time: what coil maps are estimated from."""

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import on_host
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.mri.acquisition import Acquisition, centre_slices
from cupyrecon.operators.cartesian import centred_fft
from cupyrecon.operators.noncartesian import NonCartesianEncoding
from cupyrecon.solvers.quadratic import conjugate_gradients

_SIDES = {2: 24, 3: 20}
_RIDGE = 3e-3
_MARGIN = 8  # samples are gridded onto this many more points, and the rim is then dropped


def _gridded(acquisition: Acquisition, region: Shape, gain: float, backend: Backend) -> HostArray:
    """The least-squares fit of every frame's central samples at once."""
    kspace, small = acquisition.kspace, tuple(side + _MARGIN for side in region)
    samples = (len(kspace), *kspace.shape[2:])
    traj = np.broadcast_to(np.asarray(acquisition.traj), (*samples, len(region)))
    central = (np.abs(traj) < np.array(small) / 2 - 0.5).all(axis=-1)
    central &= True if acquisition.mask is None else acquisition.mask
    if not central.any():
        return np.zeros((kspace.shape[1], *region), np.complex64)
    data = np.moveaxis(kspace, 1, 0)[:, None, central]  # each coil stands as a frame
    encoding = NonCartesianEncoding(
        (len(data), *small), traj[central][None], None, None, backend, np.complex64
    )
    target = encoding.adjoint(data, gain)
    images = target.copy()
    conjugate_gradients(encoding.plan_normal(), target, images, 8, backend)
    spectra: HostArray = centred_fft(backend.to_host(images), tuple(range(1, len(small) + 1)))
    return spectra[(slice(None), *centre_slices(small, region))]


def _principal_frame(kspace: HostArray, mask: HostArray) -> HostArray:
    """One mix of the frames, the same at every frequency though each has frames of its own.

    A plain average would join lines of different contrast, which no coil maps explain. So each
    frequency predicts the series' first principal component, through the covariance in time of the
    frequencies that every frame has. With none of those, it is the plain average.
    """
    taken = mask.reshape(len(mask), -1)
    samples = kspace.reshape(*kspace.shape[:2], -1)[taken.any(axis=1)]
    taken, out = taken[taken.any(axis=1)], np.zeros(samples.shape[1:], complex)
    shared = samples[:, :, taken.all(axis=0)].reshape(len(taken), -1 if len(taken) else 0)
    covariance = shared @ shared.conj().T if shared.any() else np.ones((len(taken),) * 2)
    if len(taken):
        covariance /= covariance.diagonal().real.mean()
        principal = np.linalg.eigh(covariance)[1][:, -1].conj() @ covariance
        patterns, owner = np.unique(taken.T, axis=0, return_inverse=True)
        for index, frames in enumerate(patterns):
            seen = covariance[np.ix_(frames, frames)] + _RIDGE * np.eye(frames.sum())
            mix, own = np.linalg.solve(seen.T, principal[frames]), owner.ravel() == index
            out[:, own] = np.tensordot(mix, samples[:, :, own][frames], 1)
    return out.reshape(kspace.shape[1:])


def calibration_region(acquisition: Acquisition, gain: float, backend: Backend) -> HostArray:
    """(coils, *region), times `gain`, and zero where nothing was sampled."""
    grid = acquisition.grid
    region = tuple(min(size, _SIDES[len(grid)]) for size in grid)
    centre = (slice(None), slice(None), *centre_slices(grid, region))
    if acquisition.calibration is not None:
        lines = on_host(acquisition.calibration[centre[1:]]).astype(complex)
        if lines.any():
            return np.asarray(lines / np.abs(lines).max(), np.complex64)
    if acquisition.traj is not None:
        return _gridded(acquisition, region, gain, backend)
    kspace = on_host(acquisition.kspace[centre]).astype(complex) * gain
    mask = np.broadcast_to(np.asarray(acquisition.mask), (len(kspace), *grid))[centre[1:]]
    return _principal_frame(kspace, mask).astype(np.complex64)
