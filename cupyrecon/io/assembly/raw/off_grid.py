"""A raw file's readouts as a non-Cartesian acquisition."""

import math
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.raw.cartesian import CartesianGrid
from cupyrecon.io.assembly.raw.probes import batches
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import RawFile
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.readouts import ranks_within
from cupyrecon.mri.unread import UnreadKspace
from cupyrecon.resources import require_memory

_WIDEST_FIELD = 1.5  # of a grid that is widened by the header's oversampling


def is_volume(raw: RawFile) -> bool:
    """Whether partitions, or a trajectory's third component, encode a third axis."""
    rows, by_counters = raw.image_rows, raw.space.trajectory == "cartesian"
    has_third = not by_counters and raw.table["components"][rows[0]] == 3
    return bool(has_third or np.ptp(raw.table["partition"][rows]))


def _samples(raw: RawFile, rows: HostArray, shape: Shape) -> HostArray:
    """Of these rows, each padded to `shape`, (coils, samples). A row of −1 gives zeros."""
    values, flat = np.zeros((rows.size, *shape), np.complex64), rows.ravel()
    order = np.argsort(flat)[np.count_nonzero(flat < 0) :]
    for batch in batches(raw, flat[order]):
        values[order[batch.places], :, : batch.data.shape[-1]] = batch.data
    return values.reshape(*rows.shape, *shape)


def by_frame(
    raw: RawFile, rows: HostArray, frame: HostArray, frames: int, ndim: int, *, unread: bool
) -> ScanPart:
    """Frames with fewer or shorter readouts than others are padded, and masked.

    An `unread` scan leaves its samples in the file.
    """
    table, slot = raw.table[rows], ranks_within(frame)
    longest = (table["samples"] - table["discard_pre"] - table["discard_post"]).max()
    shape = (frames, int(slot.max()) + 1, max(1, int(longest)))
    coils = int(table["coils"][0])
    require_memory(8 * math.prod(shape) * (coils * (not unread) + 4), "its k-space")
    layout = (*shape[:2], coils, shape[2])
    values = None if unread else np.zeros(layout, np.complex64)
    traj, mask = np.zeros((*shape, ndim)), np.zeros(shape, bool)
    for batch in batches(raw, rows):
        if (components := batch.traj.shape[-1]) < 2:
            raise InputError("some of its readouts hold no trajectory. Give one with --traj")
        where, length = (frame[batch.places], slot[batch.places]), slice(batch.data.shape[-1])
        mask[(*where, length)] = True
        if values is not None:
            values[(*where, slice(None), length)] = batch.data
        traj[(*where, length, slice(components))] = batch.traj
    row_at = np.full(shape[:2], -1)
    row_at[frame, slot] = rows
    in_file = UnreadKspace(
        (frames, coils, *shape[1:]),
        np.dtype(np.complex64),
        lambda *at: _samples(raw, row_at[at], layout[2:]),
    )
    kspace: Array = in_file if values is None else values.swapaxes(1, 2)
    return ScanPart(kspace, mask, traj, traj_units="fov", readouts_last=True)


def off_grid_part(
    raw: RawFile,
    rows: HostArray,
    frame: HostArray,
    frames: int,
    placement: Placement,
    options: LoadOptions,
) -> ScanPart:
    """The `raw` file's trajectory is in cycles per field of view."""
    space, ndim = raw.space, 2 + is_volume(raw)
    is_stack = ndim > raw.table["components"][rows].max()
    is_split = is_stack and not options.keep_3d and options.recipe.splits_partial_stacks
    scan, grid = by_frame(raw, rows, frame, frames, ndim, unread=is_split), space.recon[:ndim]
    crop, voxel_size = grid, replace(space, recon=(*grid, 1)[:3]).voxel_size()
    wide = [round(n * min(space.oversampling(0), _WIDEST_FIELD)) for n in grid]
    if is_stack:  # its kz is in whole steps
        stack = CartesianGrid.around(space, raw.table, raw.image_rows)
        heights = raw.table["partition"][rows] - stack.centres[2]
        np.asarray(scan.traj)[frame, ranks_within(frame), :, 2] = heights[:, None]
        grid, wide[2] = (*grid[:2], stack.full[2]), stack.full[2]
        crop = (*grid[:2], stack.crop[2] if options.recipe.crops_slice_oversampling else grid[2])
        thickness = space.encoded_fov[2] or space.recon_fov[2] * space.oversampling(2)
        voxel_size = voxel_size and (*voxel_size[:2], thickness / grid[2] or 1.0)
    scan = replace(scan, shape=grid, placement=replace(placement, voxel_size=voxel_size, crop=crop))
    if options.recipe.field_of_view == "header" and not options.sens:
        return scan.on_wider_grid(tuple(wide))
    return scan
