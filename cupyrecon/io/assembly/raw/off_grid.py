"""A raw file's readouts as a non-Cartesian acquisition."""

import math
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.raw.cartesian import CartesianGrid
from cupyrecon.io.assembly.raw.probes import batches
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import RawFile
from cupyrecon.mri.acquisition import Acquisition, Placement
from cupyrecon.mri.readouts import ranks_within
from cupyrecon.resources import require_memory

_WIDEST_FIELD = 1.5  # edition 1 widens the grid by the header's oversampling, up to this


def is_volume(raw: RawFile) -> bool:
    """Whether partitions, or a trajectory's third component, encode a third axis."""
    rows, by_counters = raw.image_rows, raw.space.trajectory == "cartesian"
    has_third = not by_counters and raw.table["components"][rows[0]] == 3
    return bool(has_third or np.ptp(raw.table["partition"][rows]))


def _by_frame(
    raw: RawFile, rows: HostArray, frame: HostArray, frames: int, ndim: int
) -> Acquisition:
    """Frames with fewer or shorter readouts than others are padded, and masked."""
    table, slot = raw.table[rows], ranks_within(frame)
    longest = (table["samples"] - table["discard_pre"] - table["discard_post"]).max()
    shape = (frames, int(slot.max()) + 1, max(1, int(longest)))
    require_memory(8 * math.prod(shape) * (int(table["coils"][0]) + 4), "its k-space")
    kspace = np.zeros((*shape[:2], table["coils"][0], shape[2]), np.complex64)
    traj, mask = np.zeros((*shape, ndim)), np.zeros(shape, bool)
    for batch in batches(raw, rows):
        if (components := batch.traj.shape[-1]) < 2:
            raise InputError("some of its readouts hold no trajectory. Give one with --traj")
        where, length = (frame[batch.places], slot[batch.places]), slice(batch.data.shape[-1])
        kspace[(*where, slice(None), length)], mask[(*where, length)] = batch.data, True
        traj[(*where, length, slice(components))] = batch.traj
    return Acquisition(kspace.swapaxes(1, 2), mask, traj, traj_units="fov", readouts_last=True)


def off_grid_part(
    raw: RawFile,
    rows: HostArray,
    frame: HostArray,
    frames: int,
    placement: Placement,
    options: LoadOptions,
) -> Acquisition:
    """The `raw` file's trajectory is in cycles per field of view."""
    space, ndim = raw.space, 2 + is_volume(raw)
    scan, grid = _by_frame(raw, rows, frame, frames, ndim), space.recon[:ndim]
    crop, voxel_size = grid, replace(space, recon=(*grid, 1)[:3]).voxel_size()
    wide = [round(n * min(space.oversampling(0), _WIDEST_FIELD)) for n in grid]
    if ndim > raw.table["components"][rows].max():  # a stack, with kz in whole steps
        stack = CartesianGrid.around(space, raw.table, raw.image_rows)
        heights = raw.table["partition"][rows] - stack.centres[2]
        np.asarray(scan.traj)[frame, ranks_within(frame), :, 2] = heights[:, None]
        grid, wide[2] = (*grid[:2], stack.full[2]), stack.full[2]
        crop = (*grid[:2], stack.crop[2] if options.edition > 1 else grid[2])
        thickness = space.encoded_fov[2] or space.recon_fov[2] * space.oversampling(2)
        voxel_size = voxel_size and (*voxel_size[:2], thickness / grid[2] or 1.0)
    scan = replace(scan, shape=grid, placement=replace(placement, voxel_size=voxel_size, crop=crop))
    return scan if options.edition > 1 or options.sens else scan.on_wider_grid(tuple(wide))
