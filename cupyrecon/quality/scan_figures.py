"""The acceleration and the SNR of a scan."""

import math

import numpy as np

from cupyrecon.backend.terms import Array
from cupyrecon.mri.padding import zero_padding
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import Posed
from cupyrecon.mri.readouts import along_readout
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.cartesian import collapse_constant_axes

_MOST_FRAMES = 4  # whose readouts are measured: the others' have the same spacing


def _sample_spacing(scan: ScanPart, crop: tuple[int, ...]) -> float:
    """The mean step along a readout, in steps of the image's own k-space grid, and at most 1."""
    frames, axis = np.flatnonzero([own.any() for own in scan.taken]), along_readout(scan)
    frames = frames[:: math.ceil(len(frames) / _MOST_FRAMES)]
    traj = np.broadcast_to(np.asarray(scan.traj), (*scan.taken.shape, len(crop)))[frames]
    steps = np.linalg.norm(np.diff(traj, axis=axis) * np.divide(crop, scan.grid), axis=-1)
    taken = np.moveaxis(scan.taken[frames], axis, -1)
    steps = np.moveaxis(steps, axis, -1)[taken[..., 1:] & taken[..., :-1]]
    return float(np.minimum(steps, 1).mean()) if steps.any() else 1.0


def acceleration(scan: ScanPart, posed: Posed) -> float:
    """Voxels over samples. Zero padding and readout oversampling count for nothing."""
    if scan.traj is None:
        taken = collapse_constant_axes(scan.taken)
        return float((1 - zero_padding(scan.taken).mean()) / taken.mean() * scan.slices)
    samples = np.count_nonzero(scan.taken) * _sample_spacing(scan, posed.crop)
    return float(scan.slices * len(scan.kspace) * math.prod(posed.crop) / samples)


def snr(problem: LeastSquares, x: Array, noise: float, slices: int = 1) -> float | None:
    """The RMS of the image x over `noise`, the deviation in one sample, in the problem's scale."""
    if not noise:
        return None
    energy = float(problem.backend.to_host(problem.backend.inner(x, x, precise=True)))
    return math.sqrt(energy * problem.sets / slices / x.size) / noise
