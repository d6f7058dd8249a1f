"""Stacks of stars and spirals, whose slices are independent after an FFT along the stack."""

import functools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition, Placement, centre_slices
from cupyrecon.mri.readouts import as_readouts
from cupyrecon.mri.scan import Scan

_SLACK = 1e-2  # cycles per field of view


@dataclass(frozen=True)
class _Stack:
    volume: Acquisition  # as readouts
    axis: int
    heights: HostArray  # of the partitions, in cycles per field of view
    order: HostArray  # their readouts: (frames, partitions, spokes)
    mask: HostArray  # of one partition: (frames, spokes, samples)

    @property
    def depth(self) -> int:
        return self.volume.grid[self.axis]

    @property
    def positions(self) -> range:
        """Of the slices that are wanted. The others are slice oversampling."""
        kept = (self.volume.placement.crop or self.volume.grid)[self.axis]
        return range(self.depth)[centre_slices((self.depth,), (kept,))[0]]


def _by_partition(levels: HostArray, taken: HostArray) -> tuple[HostArray, HostArray] | None:
    """From each readout's partition, (frames, readouts): the readouts as (frames, partitions,
    spokes), and which of those spokes are there. None unless each partition has as many."""
    count = int(levels[taken].max()) + 1
    spokes = taken.sum(axis=1) // count
    order = np.zeros((len(levels), count, spokes.max()), int)
    for frame, rows in enumerate(map(np.flatnonzero, taken)):
        if (np.bincount(levels[frame, rows], minlength=count) != spokes[frame]).any():
            return None
        ranked = rows[np.argsort(levels[frame, rows], kind="stable")]
        order[frame, :, : spokes[frame]] = ranked.reshape(count, spokes[frame])
    return order, np.arange(spokes.max()) < spokes[:, None]


def _along(volume: Acquisition, axis: int) -> _Stack | None:
    """The volume as a stack, if its partitions lie side by side and share their spokes."""
    traj, samples = np.asarray(volume.traj), volume.taken
    taken, heights = np.asarray(samples.any(axis=-1)), traj[..., 0, axis]
    levels = heights - heights[taken].min()
    is_level = (np.abs(traj[..., axis] - heights[..., None]) * samples).max() < _SLACK / 10
    if not is_level or np.abs(levels - np.rint(levels))[taken].max() > _SLACK:
        return None
    found = _by_partition(np.rint(levels).astype(int), taken)
    if not found or not min(2, volume.grid[axis]) <= found[0].shape[1] <= volume.grid[axis]:
        return None
    (order, there), frames = found, np.arange(len(traj))[:, None]
    others, first = [a for a in range(3) if a != axis], (frames, order[:, 0])
    mask = samples[first] & there[..., None]
    for own in ((frames, order[:, z]) for z in range(1, order.shape[1])):
        differs = np.abs(traj[own] - traj[first])[..., others].max(axis=-1) > _SLACK
        if volume.weights is not None:  # the FFT would mix samples of different weights
            differs |= volume.weights[own] != volume.weights[first]
        if (differs & mask).any() or (samples[own] != samples[first])[there].any():
            return None
    return _Stack(volume, axis, heights[taken].min() + np.arange(order.shape[1]), order, mask)


def _as_stack(volume: Acquisition) -> _Stack | None:
    if len(volume.grid) < 3:
        return None
    volume = as_readouts(volume)
    return next(filter(None, (_along(volume, axis) for axis in (2, 0, 1))), None)


def _placement(stack: _Stack, offset: int) -> Placement:
    """Of the slice that lies this many from the middle one."""
    placement, axis = stack.volume.placement, stack.axis
    order = (*(a for a in range(3) if a != axis), axis)
    voxel, directions, centre = placement.voxel_size, placement.directions, placement.centre
    if voxel and directions:
        centre = tuple(np.add(centre, np.multiply(directions[axis], offset * voxel[axis])))
    return replace(
        placement,
        voxel_size=voxel and tuple(voxel[a] for a in order),
        directions=directions and tuple(directions[a] for a in order),
        centre=centre,
        stack=(axis, len(stack.positions)),
        crop=placement.crop and tuple(placement.crop[a] for a in order[:2]),
        bart_dims=placement.bart_dims and tuple(placement.bart_dims[a + 1] for a in (-1, *order)),
    )


def _slice_of(stack: _Stack, position: int) -> Acquisition:
    """Partitions that were not taken count as zeros."""
    volume, order, offset = stack.volume, stack.order, position - stack.depth // 2
    frames, others = np.arange(len(order))[:, None], [a for a in range(3) if a != stack.axis]
    waves = np.exp(2j * np.pi * stack.heights * offset / stack.depth) / np.sqrt(stack.depth)
    plane = sum(
        volume.kspace[frames, :, order[:, z]] * wave.astype(np.complex64)
        for z, wave in enumerate(waves)
    )
    return replace(
        volume,
        kspace=np.swapaxes(plane * stack.mask[:, :, None], 1, 2),
        mask=None if stack.mask.all() else stack.mask,
        traj=np.asarray(volume.traj)[frames, order[:, 0]][..., others],
        sens=None if volume.sens is None else volume.sens.take(position, stack.axis - 3),
        shape=tuple(volume.grid[a] for a in others),
        weights=None if volume.weights is None else volume.weights[frames, order[:, 0]],
        placement=_placement(stack, offset),
    )


def with_stacks_split(scan: Scan, *, only_whole: bool) -> Scan:
    """If the scan is a stack, its slices. With `only_whole`, just if no sample is missing."""
    # The echoes and sets of a slice are calibrated together, so their volumes are all kept.
    kept = max(Counter(index.get("slice") for index in scan.indices).values())
    volume = functools.lru_cache(kept)(scan.__getitem__)
    stack_of = functools.lru_cache(kept)(lambda part: _as_stack(volume(part)))
    first = stack_of(0)
    if not first or (only_whole and not (len(first.heights) == first.depth and first.mask.all())):
        return replace(scan, _read=volume)
    positions, count = first.positions, len(first.positions)

    def read(part: int) -> Acquisition:
        if not (stack := stack_of(part // count)):
            raise InputError("the parts of this scan are not all stacks. Pass --keep-3d")
        return _slice_of(stack, positions[part % count])

    indices = [
        {**own, "slice": own.get("slice", 0) * count + z}
        for own in scan.indices
        for z in range(count)
    ]
    notes = [*scan.notes, f"a stack of stars or spirals, split into {count} slices"]
    if missing := first.depth - len(first.heights):
        notes.append(
            f"{missing} of its {first.depth} partitions were not taken, and count as zeros"
        )
    if count < first.depth:
        notes.append(f"{first.depth - count} slices of oversampling are left out")
    return replace(scan, indices=indices, _read=read, notes=notes)
