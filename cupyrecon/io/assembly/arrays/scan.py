"""Scans stored as plain arrays: BART, NumPy, MATLAB and fastMRI."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly import spokes
from cupyrecon.io.assembly.arrays.axes import kspace_axes
from cupyrecon.io.assembly.arrays.companions import (
    grid_axes,
    label_companions,
    open_companions,
    read_companions,
)
from cupyrecon.io.assembly.arrays.trajectory import is_stack, layout_of, made_spokes
from cupyrecon.io.assembly.arrays.variables import KSPACE_NAMES, kspace_name, unnamed_trajectory
from cupyrecon.io.assembly.labelled import PARTS, SAMPLES, Labelled
from cupyrecon.io.options import RAW_OPTIONS, LoadOptions
from cupyrecon.io.readers import hdf5
from cupyrecon.io.readers.cfl import DIMENSION_OF
from cupyrecon.io.readers.containers import Container
from cupyrecon.mri.acquisition import Acquisition, Placement
from cupyrecon.mri.rough import FRAMES, maps_prefer, rough_images
from cupyrecon.mri.scan import Scan


def _reflected(array: HostArray) -> HostArray:
    """k ↦ −k in the last two axes, which turns the inverse DFT's samples into the forward one's."""
    shifts = [1 - size % 2 for size in array.shape[-2:]]
    return np.roll(np.flip(array, (-2, -1)), shifts, (-2, -1))


def _fits_unreflected(kspace: Labelled, companions: dict[str, Labelled]) -> bool:
    first = dict.fromkeys(PARTS, 0)
    values = kspace.read(first, ("frame", "coil", *grid_axes(kspace)), "k-space")[:FRAMES]
    maps = read_companions(companions, kspace, first).get("sens")
    if maps is None or maps.shape != values.shape[1:]:
        return False
    return maps_prefer(maps, rough_images(values), rough_images(_reflected(values)))


def _fastmri_placement(container: Container, grid: tuple[int, ...]) -> Placement:
    from cupyrecon.io.readers.ismrmrd_header import read_header

    with hdf5.open_hdf5(container.path) as file:
        dataset = hdf5.member(file, "ismrmrd_header")
        header = None if dataset is None else read_header(hdf5.read_string(dataset))
    if header is None or not header.spaces:
        return Placement()
    space = header.spaces[0]
    crop = tuple(min(n, kept or n) for n, kept in zip(grid, space.recon, strict=False))
    return Placement(
        space.voxel_size(), crop=crop, protocol=header.protocol, patient=header.patient
    )


def _companions(own: Container, name: str, options: LoadOptions) -> dict[str, tuple[Any, str]]:
    found = open_companions(options, own, name)
    may_be_off_grid = (
        "sample" in options.axes if options.axes else name not in own.named(*KSPACE_NAMES)
    )
    if not may_be_off_grid or "traj" in found or options.traj:
        return found
    traj = unnamed_trajectory(own, name)
    return found if traj is None else found | {"traj": (traj, own.format)}


def _placement(
    container: Container, kspace: Labelled, companions: dict[str, Labelled], options: LoadOptions
) -> Placement:
    is_off_grid = "sample" in kspace.sizes
    space = grid_axes(companions.get("sens") if is_off_grid else kspace)
    placement, grid = Placement(), tuple(map(kspace.size, space))
    if container.format == "hdf5" and not options.axes and not is_off_grid:
        placement = _fastmri_placement(container, grid)
    elif container.format == "cfl" and (not is_off_grid or "sens" in companions):
        placement = Placement(bart_dims=tuple(DIMENSION_OF[axis] for axis in ("frame", *space)))
    if options.oversampling and not is_off_grid:
        width = max(1, round(grid[0] / options.oversampling))
        return replace(placement, crop=(width, *(placement.crop or grid)[1:]))
    return placement


def _require_consistent(kspace: Labelled, has_trajectory: bool, options: LoadOptions) -> None:
    if "sample" in kspace.sizes and not has_trajectory:
        raise InputError(
            f"k-space is {kspace.describe()}, with no trajectory. Give --traj FILE; or for spokes,"
            " --traj golden, tiny-golden:N or radial"
        )
    if has_trajectory and "sample" not in kspace.sizes:
        raise InputError("k-space must have a sample axis if a trajectory is given. See --axes")
    unused = (*RAW_OPTIONS, *["centre"] * (not has_trajectory))
    if name := next((name for name in unused if getattr(options, name)), None):
        raise InputError(
            f"--{name.replace('_', '-')} is for raw files; this one holds plain arrays"
        )


def open_array_scan(container: Container, options: LoadOptions) -> Scan:
    name = kspace_name(container, options.variable)
    own = container.beside(name)
    found = _companions(own, name, options)
    others = {role: stored for role, (stored, _) in found.items()}
    axes = kspace_axes(own, name, others, options)
    kspace, has_spokes = axes.kspace, options.makes_spokes
    _require_consistent(kspace, "traj" in found or has_spokes, options)
    is_stack_of_made = has_spokes and kspace.size("partition") > 1
    companions = label_companions(found, kspace, options, 2 + is_stack_of_made)
    notes = [
        f"{role}: {stored.describe()}"
        for role, stored in {name or "k-space": kspace, **companions}.items()
    ]
    findings, corrections = [axes.finding], [str(axes.finding)] * axes.is_correction
    if "mask" in companions and companions["mask"].size("frame") == kspace.size("slice") > 1:
        corrections.append("the mask is one for each frame, not for each slice")
    from_nyu = container.format == "mat" and name == "kdata" and bool(container.named("b1"))
    is_reflected = from_nyu and "sample" not in kspace.sizes
    if is_reflected and _fits_unreflected(kspace, companions):
        is_reflected = False
        notes.append("its maps show that k-space was made by the forward FFT, unlike NYU's")
        corrections.append(notes[-1])
    elif is_reflected:
        notes.append("the NYU L+S layout: k-space was made by the inverse FFT")
    elif from_nyu and not options.spokes_per_frame and kspace.size("frame") == 1:
        raise InputError(
            f"its {kspace.size('spoke')} spokes are continuous. Cut them into frames with"
            " --spokes-per-frame"
        )

    several = [axis for axis in PARTS if kspace.size(axis) > 1]
    counts = itertools.product(*(range(kspace.size(axis)) for axis in several))
    indices = [dict(zip(several, values, strict=True)) for values in counts]
    samples = tuple(a for a in SAMPLES if a in kspace.sizes) or grid_axes(kspace)
    placement = _placement(container, kspace, companions, options)
    has_shape = container.format == "npz" and "shape" in container.names
    shape = container.get("shape").tolist() if has_shape else None
    if has_spokes:
        companions["traj"], shape, finding = made_spokes(
            kspace, indices[len(indices) // 2], options
        )
        notes.append(f"{options.traj_keyword} spokes: {spokes.ASSUMED}")
        findings.append(finding)

    def as_stored(part: int) -> Acquisition:
        values = kspace.read(indices[part], ("frame", "coil", *samples), "k-space")
        arrays = read_companions(companions, kspace, indices[part])
        mask = arrays.get("mask")
        if container.format == "hdf5" and mask is not None and "traj" not in arrays:
            mask = mask * values.any(axis=1)  # fastMRI's also mark lines that are only padding
        if is_reflected:
            values, mask = _reflected(values), mask if mask is None else _reflected(mask)
        return Acquisition(
            values,
            mask,
            arrays.get("traj"),
            arrays.get("sens"),
            shape,
            "fov" if has_spokes else None,
            placement=placement,
            readouts_last=bool(options.axes) or container.format in ("cfl", "mat") or has_spokes,
            warnings=tuple(filter(None, findings)),
        )

    if "traj" not in companions:
        return Scan(container.format, indices, as_stored, notes, corrections)
    stacked = is_stack(kspace, companions["traj"], options)
    layout = layout_of(as_stored(len(indices) // 2), options, stacked=stacked)
    findings += layout.warnings
    scan = Scan(
        container.format,
        indices,
        as_stored,
        notes + layout.notes,
        corrections,
        len(layout.grid) == 3,
    )
    return scan.mapped(layout.applied)
