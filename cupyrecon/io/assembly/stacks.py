"""Stacks of stars and spirals, whose slices are independent after an FFT along the stack."""

import functools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.gating.bins import Gating
from cupyrecon.io.assembly.deferred import in_memory, left_in_file
from cupyrecon.io.options import LoadOptions
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.readouts import fetched, physics_at
from cupyrecon.mri.scan import Scan
from cupyrecon.prepare.gate import find_gating, sorted_by

_SLACK = 1e-2  # cycles per field of view


# Slices are made a few at a time, each time from the whole file, so that it is never in memory.
_MOST_PASSES, _SLAB_BYTES, _RUN_BYTES = 8, 64 << 20, 16 << 20


@dataclass(frozen=True)
class _Stack:
    volume: ScanPart  # unread, and with the trajectory, mask and weights of one partition
    axis: int
    heights: HostArray  # of the partitions, in cycles per field of view
    order: HostArray  # their readouts: (frames, partitions, spokes)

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


def _along(volume: ScanPart, axis: int) -> _Stack | None:
    """The volume as a stack, if its partitions lie side by side and share their spokes."""
    traj, samples = np.asarray(volume.traj), volume.taken
    taken, heights = np.asarray(samples.any(axis=-1)), traj[..., 0, axis]
    levels = heights - heights[taken].min()
    highest = traj[..., axis].max(axis=-1, where=samples, initial=-np.inf)
    lowest = traj[..., axis].min(axis=-1, where=samples, initial=np.inf)
    is_level = np.maximum(highest - heights, heights - lowest).max() < _SLACK / 10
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
    weights = None if volume.weights is None else volume.weights[first]
    plane = replace(volume, traj=traj[first][..., others], mask=mask, weights=weights)
    plane = replace(plane, physics=physics_at(volume, *first))
    return _Stack(plane, axis, heights[taken].min() + np.arange(order.shape[1]), order)


def _as_stack(volume: ScanPart) -> _Stack | None:
    if len(volume.grid) < 3:
        return None
    volume = left_in_file(volume)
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


def _slab_of(stack: _Stack, positions: range) -> HostArray:
    """k-space of these slices: (slices, frames, coils, spokes, samples).

    Partitions that were not taken count as zeros.
    """
    volume, mask = stack.volume, np.asarray(stack.volume.mask)
    turns = np.outer(np.array(positions) - stack.depth // 2, stack.heights) / stack.depth
    waves = (np.exp(2j * np.pi * turns) / np.sqrt(stack.depth)).astype(np.complex64)
    dtype, coils = np.result_type(volume.kspace.dtype, waves.dtype), volume.kspace.shape[1]
    slab = np.zeros((len(positions), *mask.shape[:2], coils, mask.shape[2]), dtype)
    frame, spoke = np.nonzero(mask.any(axis=-1))
    length = max(1, _RUN_BYTES // (len(stack.heights) * slab[0, 0, 0].nbytes))
    for start in range(0, len(frame), length):
        some = frame[start : start + length], spoke[start : start + length]
        places = stack.order[some[0], :, some[1]].T
        partitions = fetched(volume, np.broadcast_to(some[0], places.shape), places)
        slab[:, some[0], some[1]] = np.tensordot(waves, partitions, 1) * mask[some][:, None]
    return slab.swapaxes(2, 3)


def _slice_of(stack: _Stack, position: int, kspace: HostArray) -> ScanPart:
    volume = stack.volume
    return replace(
        volume,
        kspace=kspace,
        mask=None if np.all(volume.mask) else volume.mask,
        sens=None if volume.sens is None else volume.sens.take(position, stack.axis - 3),
        shape=tuple(n for axis, n in enumerate(volume.grid) if axis != stack.axis),
        placement=_placement(stack, position - stack.depth // 2),
    )


def _gated(scan: Scan, options: LoadOptions) -> Scan:
    """Unread volumes. A stack has one motion for all its slices, so it is gated whole."""
    slabs = [index.get("slice") for index in scan.indices]
    found: dict[int, Gating] = {}

    def ungated(part: int) -> ScanPart:
        return replace(left_in_file(scan[part]), options=options)

    def read(part: int) -> ScanPart:
        own, first = ungated(part), slabs.index(slabs[part])
        if own.placement.gating is not None:
            return own
        if first not in found:
            found[first] = find_gating(own if first == part else ungated(first))
        return sorted_by(own, found[first])

    return replace(scan, _read=read)


def with_stacks_split(scan: Scan, options: LoadOptions) -> Scan:
    """If the scan is a stack, its slices."""
    scan = _gated(scan, options) if options.asks_for_gating else scan
    # The echoes and sets of a slice are calibrated together, so their volumes are all kept.
    kept = max(Counter(index.get("slice") for index in scan.indices).values())
    unsplit = {0: scan[0]}

    @functools.lru_cache(kept)
    def volume(part: int) -> ScanPart:
        return in_memory(unsplit.pop(part) if part in unsplit else scan[part])

    first = _as_stack(unsplit[0])
    is_whole = first and len(first.heights) == first.depth and np.all(first.volume.mask)
    if not first or not (is_whole or options.recipe.splits_partial_stacks):
        return replace(scan, _read=volume)
    unsplit.clear()  # its trajectory is large
    stack_of = functools.lru_cache(kept)(lambda part: _as_stack(scan[part]) if part else first)
    positions, count = first.positions, len(first.positions)
    slice_bytes = first.volume.kspace.nbytes // len(first.heights)
    at_once = max(-(-count // _MOST_PASSES), _SLAB_BYTES // slice_bytes)
    slabs: dict[int, tuple[int, HostArray]] = {}  # for each volume: its slab's number and k-space

    def read(part: int) -> ScanPart:
        own, (number, place) = part // count, divmod(part % count, at_once)
        if not (stack := stack_of(own)):
            raise InputError("the parts of this scan are not all stacks. Pass --keep-3d")
        if own not in slabs or slabs[own][0] != number:
            if slabs.pop(own, None) is None and len(slabs) >= kept:
                del slabs[next(iter(slabs))]
            slabs[own] = number, _slab_of(stack, positions[number * at_once :][:at_once])
        return _slice_of(stack, positions[part % count], slabs[own][1][place].copy())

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
