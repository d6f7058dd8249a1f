"""The trajectory of k-space that is stored as an array: its units, its grid, and a stack's axis."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.units import units_of
from cupyrecon.io.options import LoadOptions
from cupyrecon.mri.acquisition import grid_of_maps
from cupyrecon.mri.padding import padded_length
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.peak import is_side_peak, powers_of
from cupyrecon.mri.readouts import along_readout
from cupyrecon.mri.rough import brightest_frame
from cupyrecon.mri.scan import Scan
from cupyrecon.mri.trajectory import UNITS, spatial_components


def _partition_heights(part: ScanPart, options: LoadOptions) -> tuple[HostArray, str | None]:
    """kz of each partition of (frames, coils, partitions, …), with the strongest one at 0."""
    kspace = part.kspace
    frame = brightest_frame(part) if options.recipe.judges_by_brightest_frames else 0
    some = kspace[frame : frame + 1, :, :, :8]
    powers = powers_of(some, 1).swapaxes(0, 1).reshape(kspace.shape[2], -1).sum(axis=1)
    count, peak, steps = len(powers), int(powers.argmax()), np.arange(len(powers))
    if options.centre and len(options.centre) == 3:
        return steps - options.centre[2], None
    if powers[peak] < 4 * powers.min():
        return steps - count // 2, (
            "no partition stands out as the centre of k-space. If they are slices already, name"
            " that axis slice in --axes"
        )
    if not options.recentre or powers[count // 2] > 0.5 * powers[peak]:
        return steps - count // 2, None
    if options.recipe.confirms_false_centres and is_side_peak(powers, [count // 2], (peak,)):
        return steps - count // 2, None
    if peak == 0 and powers[-1] > powers[count // 2]:  # in the order of a plain FFT
        return (steps + count // 2) % count - count // 2, None
    return steps - peak, None


def _as_volumes(scan: Scan, middle: ScanPart, grid: Shape, options: LoadOptions) -> Scan:
    """With kz added to a stack's 2-D trajectory. `grid` lacks its depth, unless that is known."""
    heights, doubt = _partition_heights(middle, options)
    depth = padded_length(heights, heights, len(heights))
    crop = (*grid, depth)[:3]
    shape = (*grid[:2], max(depth, crop[2]))

    def as_volume(part: ScanPart) -> ScanPart:
        flat = np.asarray(part.traj)
        traj = np.empty((len(flat), *part.kspace.shape[2:], 3))
        traj[..., :2], traj[..., 2] = flat, heights.reshape(-1, *[1] * (traj.ndim - 3))
        return replace(part, traj=traj, shape=shape, placement=replace(part.placement, crop=crop))

    if depth > len(heights):
        scan = scan.noted(f"partial kz: partition {-heights[0]} is the centre of {shape[2]}")
    return scan.warned(doubt).mapped(as_volume)


def _known_grid(part: ScanPart, options: LoadOptions, *, stacked: bool) -> Shape | None:
    if grid := options.shape or part.shape:
        return tuple(grid)
    if part.sens is None:
        return None
    if stacked:
        return tuple(part.sens.shape[-3:])
    return grid_of_maps(part.sens.shape, part.kspace.shape[1], np.asarray(part.traj))


def with_known_units(scan: Scan, options: LoadOptions, *, stacked: bool) -> Scan:
    """With a grid, and the trajectory in cycles per field of view. One part decides for all."""
    middle = scan.part_with_data(len(scan) // 2)
    traj = np.asarray(middle.traj, float)
    if not traj.size or traj.shape[-1] < 2:
        raise InputError(f"the trajectory has shape {traj.shape}, but needs 2 or 3 components")
    grid = _known_grid(middle, options, stacked=stacked)
    plane, fov = grid[:2] if grid and stacked else grid, options.fov
    if plane and options.voxel_size and not fov:
        fov = tuple(n * size for n, size in zip(plane, options.voxel_size, strict=False))
    named = middle.traj_units or options.traj_units
    units = units_of(spatial_components(traj, plane), plane, fov, named, along_readout(middle))
    if units.name != "fov":
        scan = scan.noted(f"the trajectory is read in {UNITS.get(units.name, units.name)}")
    if grid is None and units.name in ("pixel", "radians"):
        scan = scan.noted("the image is as wide as the samples of a spoke allow; --shape sets it")

    def converted(part: ScanPart) -> ScanPart:
        own = np.asarray(part.traj)[..., : len(units.scale)] * units.scale
        return replace(part, traj=own, shape=units.grid, traj_units="fov")

    scan = replace(scan, may_be_stack=stacked or len(units.grid) == 3)
    scan = scan.warned(units.doubt).mapped(converted)
    return _as_volumes(scan, middle, grid or units.grid, options) if stacked else scan
