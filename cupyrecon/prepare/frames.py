"""Cutting continuous spokes into frames."""

import logging
from dataclasses import replace

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.readouts import as_readouts

log = logging.getLogger("cupyrecon")


def _regrouped(scan: Acquisition, spokes: int) -> Acquisition:
    if scan.traj is None:
        raise InputError("--spokes-per-frame is for scans with a trajectory")
    scan = as_readouts(scan)
    taken = np.nonzero(scan.taken.any(axis=-1))
    frames, spare = divmod(len(taken[0]), spokes)
    if not frames:
        raise InputError(f"spokes_per_frame is {spokes}, but the scan has only {spare} spokes")
    if spare:
        log.warning("the last %d spokes do not fill a frame, and are left out", spare)
    frame, spoke = (index[: frames * spokes].reshape(frames, spokes) for index in taken)
    placement = scan.placement
    if placement.frame_seconds:
        seconds = placement.frame_seconds * len(scan.kspace) * spokes / len(taken[0])
        placement = replace(placement, frame_seconds=seconds)
    return replace(
        scan,
        kspace=scan.kspace[frame, :, spoke].swapaxes(1, 2),
        traj=np.asarray(scan.traj)[frame, spoke],
        mask=scan.taken[frame, spoke],
        weights=None if scan.weights is None else scan.weights[frame, spoke],
        placement=placement,
        options=replace(scan.options, spokes_per_frame=None),
    )


def sort_into_frames(scan: Acquisition) -> Acquisition:
    """All spokes, in the order they were taken, cut into frames of `spokes_per_frame` each."""
    if spokes := scan.options.spokes_per_frame:
        scan = _regrouped(scan, spokes)
    if seconds := scan.options.frame_seconds:
        scan = replace(scan, placement=replace(scan.placement, frame_seconds=seconds))
    return scan
