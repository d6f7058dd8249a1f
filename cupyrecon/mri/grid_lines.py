"""Cartesian scans that took a line more than once, with other slice phases each time.

Such lines cannot be averaged, and a grid has room for only one. So they become the readouts of a
trajectory, which has room for any number.
"""

from dataclasses import replace

import numpy as np

from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import along_readout, as_readouts, regrouped


def pooled_as_trajectory(scan: ScanPart, group: HostArray, groups: int) -> ScanPart:
    """With each frame's readouts in its `group`, or left out if that is −1."""
    if scan.traj is None:
        axis = along_readout(scan)
        points = np.moveaxis(np.indices(scan.grid), 0, -1) - np.array(scan.grid) // 2
        whole = replace(scan, kspace=on_host(scan.kspace), traj=points[None].astype(float))
        scan = as_readouts(replace(whole, shape=scan.grid, traj_units="fov"), axis)
    else:
        scan = as_readouts(scan)
    place, frame = np.nonzero(scan.taken.any(axis=-1).T)  # the pooled frames take turns
    return regrouped(scan, (frame, place), group[frame], groups)


def merged_encodings(scan: ScanPart, count: int) -> ScanPart:
    """From a scan whose frames are (frames, `count` encodings of the slices), to one with all of a
    frame's encodings together. It stays on its grid if no sample was taken twice."""
    frames = len(scan.kspace) // count
    taken = scan.taken.reshape(frames, count, *scan.taken.shape[1:])
    if scan.traj is not None or taken.sum(axis=1).max() > 1:
        return pooled_as_trajectory(scan, np.arange(frames * count) // count, frames)
    chosen = taken.argmax(axis=1) + count * np.arange(frames).reshape(-1, *[1] * len(scan.grid))

    def picked(values: HostArray) -> HostArray:
        return np.take_along_axis(np.broadcast_to(values, scan.taken.shape), chosen, 0)

    return replace(
        scan,
        kspace=np.take_along_axis(scan.kspace, chosen[:, None], 0),
        mask=taken.any(axis=1),
        weights=None if scan.weights is None else picked(scan.weights),
        physics=scan.physics.rearranged(picked),
    )
