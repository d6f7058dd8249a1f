"""The trajectory of k-space that is stored as an array: its units, its grid, and a stack's axis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.assembly import spokes
from cupyrecon.io.assembly.arrays.companions import spatial_axes
from cupyrecon.io.assembly.labelled import Labelled
from cupyrecon.io.assembly.units import units_of
from cupyrecon.io.options import LoadOptions
from cupyrecon.mri.acquisition import Acquisition, grid_of_maps
from cupyrecon.mri.peak import powers_of, usual_offset
from cupyrecon.mri.readouts import along_readout
from cupyrecon.mri.trajectory import UNITS, spatial_components

_PROBED = 128  # spokes


def made_spokes(
    kspace: Labelled, part: Mapping[str, int], options: LoadOptions
) -> tuple[Labelled, Shape, str | None]:
    """The spokes that the options name, in cycles per field of view; their grid; and any doubt."""
    scheme, (frames, count, samples) = (
        str(options.traj_keyword),
        map(kspace.size, ("frame", "spoke", "sample")),
    )
    if count < 2:
        raise InputError(
            f"--traj {scheme} needs an axis of spokes, but k-space is {kspace.describe()}"
        )
    values = kspace.read(part, ("partition", "frame", "spoke", "coil", "sample"), "k-space")
    central = max(values, key=lambda partition: np.abs(partition[0, 0]).max())
    probe = central[: math.ceil(_PROBED / count)].reshape(-1, *values.shape[3:])[:_PROBED]
    peak = int(np.median(powers_of(probe, 1).argmax(axis=1)))
    centre = (
        peak
        if options.recentre and abs(peak - samples // 2) > usual_offset(samples)
        else samples // 2
    )
    centre = options.centre[0] if options.centre else centre
    number = np.arange(frames * count).reshape(frames, count)

    def forms(name: str) -> list[HostArray]:  # the spokes keep turning, or start anew in each frame
        return [a for own in (number, number % count) for a in spokes.angles_of(name, own, count)]

    verdict = spokes.judge(
        scheme, probe, centre, lambda name: [own.ravel()[: len(probe)] for own in forms(name)]
    )
    span = max(samples, 2 * centre, 2 * (samples - 1 - centre))
    size = options.shape[0] if options.shape and not options.oversampling else None
    oversampling = span / size if size else options.oversampling or spokes.oversampling_of(probe)
    points = spokes.spoke_points(
        forms(scheme)[verdict.form], (np.arange(samples) - centre) / oversampling
    )
    traj = Labelled(points, ("frame", "spoke", "sample", "component"))
    return traj, (round(span / oversampling),) * 2, verdict.doubt


def is_stack(kspace: Labelled, traj: Labelled, options: LoadOptions) -> bool:
    """Whether one 2-D trajectory serves each of k-space's partitions."""
    if kspace.size("partition") == 1 or (traj.size("partition") > 1 and not options.axes):
        return False
    return spatial_axes(traj) == 2


def _partition_heights(kspace: HostArray, options: LoadOptions) -> tuple[HostArray, str | None]:
    """kz of each partition of (frames, coils, partitions, …), with the strongest one at 0."""
    some = kspace[:1, :, :, :8]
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
    if peak == 0 and powers[-1] > powers[count // 2]:  # in the order of a plain FFT
        return (steps + count // 2) % count - count // 2, None
    return steps - peak, None


@dataclass(frozen=True)
class Layout:
    """What is decided once for all the parts of a scan."""

    scale: HostArray  # to cycles per field of view
    grid: Shape
    heights: HostArray | None  # of a stack's partitions
    crop: Shape | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def applied(self, part: Acquisition) -> Acquisition:
        traj = np.asarray(part.traj)[..., : len(self.scale)] * self.scale
        if self.heights is not None:
            flat = np.broadcast_to(traj, (len(traj), *part.kspace.shape[2:], 2))
            heights = self.heights.reshape(-1, *[1] * (flat.ndim - 2))
            traj = np.concatenate([flat, np.broadcast_to(heights, (*flat.shape[:-1], 1))], axis=-1)
        placement = replace(part.placement, crop=self.crop)
        return replace(part, traj=traj, shape=self.grid, traj_units="fov", placement=placement)


def layout_of(part: Acquisition, options: LoadOptions, *, stacked: bool) -> Layout:
    """From one part, whose `shape` and `traj_units` are set if the file tells them."""
    traj, grid = np.asarray(part.traj), options.shape or part.shape
    if not traj.size or traj.shape[-1] < 2:
        raise InputError(f"the trajectory has shape {traj.shape}, but needs 2 or 3 components")
    if grid is None and part.sens is not None:
        grid = (
            part.sens.shape[-3:]
            if stacked
            else grid_of_maps(part.sens.shape, part.kspace.shape[1], traj)
        )
    grid = None if grid is None else tuple(grid)
    plane = grid[:2] if grid and stacked else grid
    fov = options.fov or (
        plane and options.voxel_size and tuple(np.multiply(plane, options.voxel_size[: len(plane)]))
    )
    points = spatial_components(traj.astype(float), plane)
    units = units_of(
        points, plane, fov or None, part.traj_units or options.traj_units, along_readout(part)
    )
    notes = [f"the trajectory is read in {UNITS.get(units.name, units.name)}"] * (
        units.name != "fov"
    )
    if grid is None and units.name in UNITS and units.name != "fov":
        notes.append("the image is as wide as the samples of a spoke allow; --shape sets it")
    if not stacked:
        return Layout(
            units.scale, units.grid, None, None, notes, [units.doubt] if units.doubt else []
        )
    heights, doubt = _partition_heights(part.kspace, options)
    needed = max(-2 * int(heights.min()), 2 * int(heights.max()) + 1)
    depth = needed if needed == len(heights) else needed + needed % 2
    wanted = grid[2] if grid and len(grid) == 3 else depth
    if depth > len(heights):
        notes.append(f"partial kz: partition {-heights[0]} is the centre of {max(depth, wanted)}")
    doubts = list(filter(None, (units.doubt, doubt)))
    return Layout(
        units.scale,
        (*units.grid, max(depth, wanted)),
        heights,
        (*units.grid, wanted),
        notes,
        doubts,
    )
