"""Scans stored as plain arrays: BART, NumPy, MATLAB and fastMRI."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly import layouts
from cupyrecon.io.assembly.labelled import PARTS, SAMPLES, SPACE, Labelled, parse_axes
from cupyrecon.io.options import FILE_OPTIONS, LoadOptions
from cupyrecon.io.readers import hdf5
from cupyrecon.io.readers.cfl import DIMENSION_OF
from cupyrecon.io.readers.containers import Container, open_container, reading, split_reference
from cupyrecon.mri.acquisition import Acquisition, Placement, without_empty_sets
from cupyrecon.mri.scan import Scan
from cupyrecon.mri.trajectory import spatial_components


def open_companions(options: LoadOptions, own: Container | None) -> dict[str, tuple[Any, str]]:
    """The maps, trajectory and mask, each with its file's format: as named, or from `own`."""
    found = {}
    for role in FILE_OPTIONS:
        patterns = layouts.COMPANION_NAMES[role]
        if reference := getattr(options, role):
            path, variable = split_reference(reference)
            with reading(path):
                container = open_container(path)
                name = container.choose(variable, patterns, role, f"--{role} FILE:VARIABLE")
                found[role] = (container.get(name), container.format)
        elif own and len(own.names) > 1 and own.named(*patterns):
            name = own.choose(None, patterns, role, f"--{role} FILE:VARIABLE")
            if name != options.variable and np.prod((array := own.get(name)).shape) > 1:
                found[role] = (array, own.format)
    return found


def _spatial_axes(traj: Labelled) -> int:
    if traj.size("component") < 3:
        return 2
    components = np.moveaxis(np.asarray(traj.array[()]).real, traj.axes.index("component"), -1)
    return int(spatial_components(components, None).shape[-1])


def label_companions(
    found: Mapping[str, tuple[Any, str]], kspace: Labelled, options: LoadOptions, ndim: int = 2
) -> dict[str, Labelled]:
    """`ndim` is that of the trajectory, unless one is among those `found`."""
    labelled: dict[str, Labelled] = {}
    for role in sorted(found, key=lambda role: role != "traj"):
        array, file_format = found[role]
        if named := getattr(options, f"{role}_axes"):
            labelled[role] = Labelled.fit(array, parse_axes(named, f"{role}_axes"), role)
        elif file_format == "cfl":
            labelled[role] = layouts.bart_axes(array, role, off_grid="sample" in kspace.sizes)
        else:
            if role == "sens" and "traj" in labelled:
                ndim = _spatial_axes(labelled["traj"])
            axes = layouts.companion_axes(role, array, kspace, file_format, ndim)
            labelled[role] = Labelled.fit(array, axes, role)
    return labelled


def grid_axes(labelled: Labelled | None) -> tuple[str, ...]:
    """The spatial axes that are longer than 1; or x and y, if fewer than two are."""
    long = tuple(axis for axis in SPACE if labelled and labelled.size(axis) > 1)
    return (
        long
        if len(long) > 1
        else tuple(sorted({*long, *SPACE[: 2 - len(long)], "y" if long == ("x",) else "x"}))
    )


def read_companions(
    labelled: Mapping[str, Labelled], kspace: Labelled, part: Mapping[str, int]
) -> dict[str, HostArray]:
    off_grid = "sample" in kspace.sizes
    samples = tuple(a for a in SAMPLES if a in kspace.sizes) if off_grid else grid_axes(kspace)
    has_sets = "sens" in labelled and labelled["sens"].size("map") > 1
    orders = {
        "sens": (
            *["map"] * has_sets,
            "coil",
            *(grid_axes(labelled.get("sens")) if off_grid else samples),
        ),
        "mask": ("frame", *samples),
        "traj": ("frame", *samples, "component"),
    }
    arrays = {role: stored.read(part, orders[role], role) for role, stored in labelled.items()}
    if has_sets:
        sets = without_empty_sets(arrays["sens"])
        arrays["sens"] = sets if len(sets) > 1 else sets[0]
    if (traj := arrays.get("traj")) is not None:
        as_kx_ky = traj.shape[-1] == 1 and traj.dtype.kind == "c"
        arrays["traj"] = np.concatenate([traj.real, traj.imag], axis=-1) if as_kx_ky else traj.real
    return arrays


def _reflected(array: HostArray) -> HostArray:
    """k ↦ −k in the last two axes, which turns the inverse DFT's samples into the forward one's."""
    shifts = [1 - size % 2 for size in array.shape[-2:]]
    return np.roll(np.flip(array, (-2, -1)), shifts, (-2, -1))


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


def open_array_scan(container: Container, options: LoadOptions) -> Scan:
    name = container.choose(options.variable, layouts.KSPACE_NAMES, "k-space", "--variable")
    array, found = container.get(name), open_companions(options, container)
    if options.axes:
        kspace = Labelled.fit(array, parse_axes(options.axes, "axes"), "k-space")
    elif container.format == "cfl":
        kspace = layouts.bart_axes(array, "kspace", off_grid="traj" in found)
    else:
        others = {role: stored for role, (stored, _) in found.items()}
        kspace = Labelled.fit(array, layouts.kspace_axes(container, name, array, others), "k-space")
    if ("sample" in kspace.sizes) != ("traj" in found):
        raise InputError("k-space must have a sample axis if, and only if, a trajectory is given")
    companions = label_companions(found, kspace, options)
    notes = [
        f"{role}: {stored.describe()}"
        for role, stored in {name or "k-space": kspace, **companions}.items()
    ]
    from_nyu = container.format == "mat" and name == "kdata" and bool(container.named("b1"))
    if from_nyu and "traj" not in found:
        notes.append("the NYU L+S layout: k-space was made by the inverse FFT")
    elif from_nyu and not options.spokes_per_frame and kspace.size("frame") == 1:
        raise InputError(
            f"its {kspace.size('spoke')} spokes are continuous. Cut them into frames with"
            " --spokes-per-frame"
        )

    space = grid_axes(companions.get("sens") if "traj" in found else kspace)
    samples = tuple(a for a in SAMPLES if a in kspace.sizes) or space
    placement = Placement()
    if container.format == "hdf5" and not options.axes and "traj" not in found:
        placement = _fastmri_placement(container, tuple(map(kspace.size, space)))
    elif container.format == "cfl" and ("traj" not in found or "sens" in found):
        placement = Placement(bart_dims=tuple(DIMENSION_OF[axis] for axis in ("frame", *space)))
    stored_shape = (
        container.get("shape").tolist()
        if container.format == "npz" and "shape" in container.names
        else None
    )
    several = [axis for axis in PARTS if kspace.size(axis) > 1]
    counts = itertools.product(*(range(kspace.size(axis)) for axis in several))
    indices = [dict(zip(several, values, strict=True)) for values in counts]

    def read(part: int) -> Acquisition:
        values = kspace.read(indices[part], ("frame", "coil", *samples), "k-space")
        arrays = read_companions(companions, kspace, indices[part])
        acquisition = Acquisition(
            values,
            arrays.get("mask"),
            arrays.get("traj"),
            arrays.get("sens"),
            stored_shape,
            placement=placement,
        )
        if container.format == "hdf5" and "mask" in arrays and "traj" not in arrays:
            # fastMRI's masks also mark lines that are only padding.
            return replace(acquisition, mask=arrays["mask"] * values.any(axis=1))
        if from_nyu and "traj" not in arrays:
            mask = arrays.get("mask")
            return replace(
                acquisition,
                kspace=_reflected(values),
                mask=mask if mask is None else _reflected(mask),
            )
        return acquisition

    is_3d = "traj" in companions and companions["traj"].size("component") == 3
    return Scan(container.format, indices, read, notes, may_be_stack=is_3d)
