"""Cutting continuous spokes into frames."""

import logging
from dataclasses import replace

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.readouts import as_readouts

log = logging.getLogger("cupyrecon")


def in_frames(acquisition: Acquisition, spokes: int) -> Acquisition:
    """All spokes, in the order they were taken, cut into frames of `spokes` each."""
    kspace, traj, mask = as_readouts(acquisition)
    taken = np.nonzero(mask.any(axis=-1))
    frames, spare = divmod(len(taken[0]), spokes)
    if not frames:
        raise InputError(f"spokes_per_frame is {spokes}, but the scan has only {spare} spokes")
    if spare:
        log.warning("the last %d spokes do not fill a frame, and are left out", spare)
    frame, spoke = (index[: frames * spokes].reshape(frames, spokes) for index in taken)
    placement = acquisition.placement
    if placement.frame_seconds:
        seconds = placement.frame_seconds * len(kspace) * spokes / len(taken[0])
        placement = replace(placement, frame_seconds=seconds)
    kspace = kspace[frame, :, spoke].swapaxes(1, 2)
    return replace(
        acquisition,
        kspace=kspace,
        traj=traj[frame, spoke],
        mask=mask[frame, spoke],
        placement=placement,
    )
