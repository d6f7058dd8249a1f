"""Stacks of stars, whose slices are independent after an FFT along the stack."""

import functools
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.readouts import as_readouts
from cupyrecon.mri.scan import Scan


def _stacking(volume: Acquisition) -> tuple[int, HostArray] | None:
    """The fully sampled axis of a stack, and its readouts as (frames, partitions, spokes)."""
    traj, mask, grid = np.asarray(volume.traj), volume.taken, volume.grid
    for axis in (2, 0, 1):
        heights, count = traj[..., axis], grid[axis]
        if not mask.all() or np.ptp(heights, axis=-1).max() > 1e-3 or heights.shape[1] % count:
            continue
        order = np.argsort(heights[..., 0].round(2), axis=1, kind="stable").reshape(
            len(traj), count, -1
        )
        by_partition = (np.arange(len(traj))[:, None, None], order)
        if volume.weights is not None and np.ptp(volume.weights[by_partition], axis=1).any():
            continue  # the FFT along the stack would mix samples of different weights
        stack = traj[by_partition]
        stack[..., axis] -= stack[0, 0, 0, 0, axis] + np.arange(count)[:, None, None]
        if np.abs(stack - stack[:, :1]).max() < 1e-2 and np.abs(stack[..., axis]).max() < 1e-2:
            return axis, order
    return None


def _slice_of_stack(volume: Acquisition, position: int) -> Acquisition:
    volume = as_readouts(volume)
    kspace, traj = volume.kspace, np.asarray(volume.traj)
    if not (found := _stacking(volume)):
        raise InputError("the parts of this scan are not all stacks of stars. Pass keep_3d")
    (axis, order), placement = found, volume.placement
    count, others = volume.grid[axis], [a for a in range(3) if a != axis]
    offset, frames = position - count // 2, np.arange(len(kspace))[:, None]
    waves = np.exp(2j * np.pi * traj[0, order[0, :, 0], 0, axis] * offset / count) / np.sqrt(count)
    plane = sum(
        kspace[frames, :, order[:, z]] * wave.astype(np.complex64) for z, wave in enumerate(waves)
    )
    voxel, directions, centre = placement.voxel_size, placement.directions, placement.centre
    if voxel and directions:
        centre = tuple(np.add(centre, np.multiply(directions[axis], offset * voxel[axis])))
    placement = replace(
        placement,
        voxel_size=voxel and tuple(voxel[a] for a in (*others, axis)),
        directions=directions and tuple(directions[a] for a in (*others, axis)),
        centre=centre,
        stack=(axis, count),
        crop=placement.crop and tuple(placement.crop[a] for a in others),
        bart_dims=placement.bart_dims
        and tuple(placement.bart_dims[a + 1] for a in (-1, *others, axis)),
    )
    return Acquisition(
        np.swapaxes(plane, 1, 2),
        traj=traj[frames, order[:, 0]][..., others],
        sens=None if volume.sens is None else volume.sens.take(position, axis - 3),
        shape=tuple(volume.grid[a] for a in others),
        traj_units="fov",
        weights=None if volume.weights is None else volume.weights[frames, order[:, 0]],
        noise=volume.noise,
        placement=placement,
    )


def with_stacks_split(scan: Scan) -> Scan:
    """If the scan is a stack of stars, its slices: they are independent after an FFT along it."""
    volume = functools.lru_cache(maxsize=1)(scan.__getitem__)
    first = volume(0)
    if len(first.grid) < 3 or not (found := _stacking(as_readouts(first))):
        return replace(scan, _read=volume)
    count = first.grid[found[0]]
    indices = [
        {**own, "slice": own.get("slice", 0) * count + z}
        for own in scan.indices
        for z in range(count)
    ]
    notes = [*scan.notes, f"a stack of stars, split into {count} slices"]
    return Scan(
        scan.format,
        indices,
        lambda part: _slice_of_stack(volume(part // count), part % count),
        notes,
    )
