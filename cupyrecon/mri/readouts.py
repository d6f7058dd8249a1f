"""A non-Cartesian scan, seen as readouts of equal length."""

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.trajectory import readout_axis


def as_readouts(acquisition: Acquisition) -> tuple[HostArray, HostArray, HostArray]:
    """k-space (frames, coils, readouts, samples), with the trajectory and mask to match."""
    kspace, traj = acquisition.kspace, np.asarray(acquisition.traj)
    frames, axis = len(kspace), readout_axis(traj)
    samples = (frames, *kspace.shape[2:])
    mask = np.broadcast_to(True if acquisition.mask is None else acquisition.mask, samples)
    traj = np.broadcast_to(traj, (*samples, traj.shape[-1]))
    return (
        np.moveaxis(kspace, axis + 1, -1).reshape(*kspace.shape[:2], -1, samples[axis]),
        np.moveaxis(traj, axis, -2).reshape(frames, -1, samples[axis], traj.shape[-1]),
        np.moveaxis(mask, axis, -1).reshape(frames, -1, samples[axis]),
    )
