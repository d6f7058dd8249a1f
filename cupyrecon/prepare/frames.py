"""Cutting continuous spokes into frames."""

import logging
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.readouts import as_readouts, ranks_within

log = logging.getLogger("cupyrecon")


def _partitions(scan: Acquisition, taken: tuple[HostArray, ...]) -> HostArray:
    """The partition of each readout that was `taken`; all 0 unless the scan is a stack."""
    traj = np.asarray(scan.traj)
    if traj.shape[-1] == 3 and scan.options.edition > 1:
        for heights in (traj[..., axis][taken] for axis in (2, 0, 1)):
            if (np.abs(heights - heights[:, :1]) * scan.taken[taken]).max() < 1e-3:
                partitions = np.unique(heights[:, 0].round(2), return_inverse=True)[1]
                return partitions if np.bincount(partitions).max() > 1 else 0 * partitions
    return np.zeros(len(taken[0]), int)


def _regrouped(scan: Acquisition, spokes: int) -> Acquisition:
    if scan.traj is None:
        raise InputError("--spokes-per-frame is for scans with a trajectory")
    scan = as_readouts(scan)
    taken = np.nonzero(scan.taken.any(axis=-1))
    # In a stack, a spoke is one angle on all its partitions.
    partitions = _partitions(scan, taken)
    counts = np.bincount(partitions)
    frames, spare = divmod(int(counts.max()), spokes)
    if not frames:
        raise InputError(f"spokes_per_frame is {spokes}, but the scan has only {spare} spokes")
    if spare:
        log.warning("the last %d spokes do not fill a frame, and are left out", spare)
    order, each = np.arange(len(partitions)), len(partitions) * spokes // counts.max()
    if counts.min() == counts.max():  # whichever of angles and partitions is the inner loop
        order = np.argsort(ranks_within(partitions), kind="stable")
    frame, spoke = (index[order[: frames * each]].reshape(frames, each) for index in taken)
    placement = scan.placement
    if placement.frame_seconds:
        seconds = placement.frame_seconds * len(scan.kspace) * spokes / counts.max()
        placement = replace(placement, frame_seconds=seconds, uneven_times=None)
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
        placement = replace(scan.placement, frame_seconds=seconds, uneven_times=None)
        scan = replace(scan, placement=placement)
    return scan
