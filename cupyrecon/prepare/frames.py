"""Cutting continuous spokes into frames."""

import logging
from dataclasses import replace

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import as_readouts, partitions_of, ranks_within, regrouped

log = logging.getLogger("cupyrecon")


def spokes_to_cut(scan: ScanPart) -> int | None:
    """The option `spokes_per_frame`, unless the frames have been cut by it already."""
    return None if "spokes_per_frame" in scan.stage.applied else scan.options.spokes_per_frame


def _in_frames_of(scan: ScanPart, spokes: int) -> ScanPart:
    if scan.traj is None:
        raise InputError("--spokes-per-frame is for scans with a trajectory")
    scan = as_readouts(scan)
    taken = np.nonzero(scan.taken.any(axis=-1))
    # In a stack, a spoke is one angle on all its partitions.
    partitions = partitions_of(scan, taken)
    counts = np.bincount(partitions)
    frames, spare = divmod(int(counts.max()), spokes)
    if not frames:
        raise InputError(f"spokes_per_frame is {spokes}, but the scan has only {spare} spokes")
    if spare:
        log.warning("the last %d spokes do not fill a frame, and are left out", spare)
    order, each = np.arange(len(partitions)), len(partitions) * spokes // counts.max()
    if counts.min() == counts.max():  # whichever of angles and partitions is the inner loop
        order = np.argsort(ranks_within(partitions), kind="stable")
    kept = tuple(index[order[: frames * each]] for index in taken)
    placement = replace(scan.placement, second_time=None, varying={})
    if placement.frame_seconds:
        seconds = placement.frame_seconds * len(scan.kspace) * spokes / counts.max()
        placement = replace(placement, frame_seconds=seconds, uneven_times=None)
    scan = regrouped(scan, kept, np.arange(frames * each) // each, frames)
    return replace(scan.having_applied("spokes_per_frame"), placement=placement)


def _has_curve_for_each_spoke(scan: ScanPart) -> bool:
    if scan.basis is None or scan.traj is None or len(scan.kspace) > 1:
        return False
    return len(scan.basis) == np.count_nonzero(as_readouts(scan).taken.any(axis=-1))


def sort_into_frames(scan: ScanPart) -> ScanPart:
    """All spokes, in the order they were taken, cut into frames of `spokes_per_frame` each.

    One frame of spokes is cut into single ones if a basis has that length.
    """
    if scan.options.asks_for_gating:  # that has made the frames
        return scan
    if spokes := spokes_to_cut(scan) or int(_has_curve_for_each_spoke(scan)):
        scan = _in_frames_of(scan, spokes)
    if seconds := scan.options.frame_seconds:
        scan = scan.with_placement(frame_seconds=seconds, uneven_times=None)
    return scan
