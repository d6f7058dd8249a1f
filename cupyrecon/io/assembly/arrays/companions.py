"""The arrays that come with k-space: coil maps, a trajectory and a mask."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.arrays.companion_axes import companion_axes
from cupyrecon.io.assembly.arrays.conventions import bart_axes
from cupyrecon.io.assembly.labelled import SAMPLES, SPACE, Labelled, parse_axes
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.array_files import open_container
from cupyrecon.io.readers.containers import Container, values_of
from cupyrecon.io.readers.formats import reading, split_reference
from cupyrecon.mri.acquisition import without_empty_sets
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.trajectory import spatial_components

COMPANION_NAMES = {
    "sens": ("sens", "maps", "mps", "smaps", "b1", "csm"),
    "traj": ("traj", "coord", "k"),
    "mask": (r"mask\d*",),
}


def as_points(traj: HostArray) -> HostArray:
    """(..., ndim), from that or from kx + i·ky with a last axis of 1."""
    is_kx_ky = traj.shape[-1] == 1 and traj.dtype.kind == "c"
    return np.concatenate([traj.real, traj.imag], axis=-1) if is_kx_ky else traj.real


def points_of(array: Any) -> HostArray:
    """A stored trajectory as (..., ndim), without axes of length 1. Components may come first."""
    values = np.atleast_1d(values_of(array).squeeze())
    if values.dtype.kind == "c":
        return as_points(values[..., None])
    return np.moveaxis(values, 0, -1) if values.shape[-1] > 3 >= len(values) else values


def open_named(options: LoadOptions, role: str) -> tuple[Any, str]:
    """The array that the option `role` names, and its file's format."""
    path, variable = split_reference(getattr(options, role))
    with reading(path):
        container = open_container(path)
        name = container.choose(variable, COMPANION_NAMES[role], role, f"--{role} FILE:VARIABLE")
        return container.get(name), container.format


def open_companions(
    options: LoadOptions, own: Container, kspace: str
) -> dict[str, tuple[Any, str]]:
    """The maps, trajectory and mask, each with its file's format: as named, or from `own`."""
    found, own = {}, replace(own, names=[name for name in own.names if name != kspace])
    for role, patterns in COMPANION_NAMES.items():
        if role == "traj" and options.traj_keyword:
            continue
        if getattr(options, role):
            found[role] = open_named(options, role)
        elif names := own.named(*patterns):
            if len(names) > 1:
                raise own.unclear(patterns, role, f"--{role} FILE:VARIABLE")
            if np.prod((array := own.get(names[0])).shape) > 1:
                found[role] = (array, own.format)
    return found


def spatial_axes(traj: Labelled) -> int:
    if traj.size("component") < 3:
        return 2
    components = np.moveaxis(values_of(traj.array).real, traj.axes.index("component"), -1)
    return int(spatial_components(components, None).shape[-1])


def is_stack(kspace: Labelled, traj: Labelled | None, options: LoadOptions) -> bool:
    """Whether one 2-D trajectory serves each of k-space's partitions."""
    if traj is None:  # made spokes
        return kspace.size("partition") > 1
    if kspace.size("partition") == 1 or (traj.size("partition") > 1 and not options.axes):
        return False
    return spatial_axes(traj) == 2


def label_companions(
    found: Mapping[str, tuple[Any, str]],
    kspace: Labelled,
    options: LoadOptions,
    ndim: int = 2,
    at_once: int = 1,
) -> dict[str, Labelled]:
    """`ndim` is that of the trajectory, unless one is among those `found`. Each of k-space's
    slices stands for so many that were excited `at_once`, and each of those has maps."""
    labelled: dict[str, Labelled] = {}
    slices = at_once * kspace.size("slice")
    sizes = {"slice": slices} | kspace.sizes | {"slice": slices}
    for_maps = Labelled.outline(tuple(sizes.values()), tuple(sizes)) if at_once > 1 else kspace
    for role in sorted(found, key=lambda role: role != "traj"):
        array, file_format = found[role]
        if named := getattr(options, f"{role}_axes"):
            labelled[role] = Labelled.fit(array, parse_axes(named, f"{role}_axes"), role)
        elif file_format == "cfl":
            labelled[role] = bart_axes(array, role, off_grid="sample" in kspace.sizes)
        else:
            if role == "sens" and "traj" in labelled:
                ndim = max(
                    spatial_axes(labelled["traj"]), 2 + is_stack(kspace, labelled["traj"], options)
                )
            axes = companion_axes(
                role, array, for_maps if role == "sens" else kspace, file_format, ndim
            )
            labelled[role] = Labelled.fit(array, axes, role)
    if at_once > 1 and "sens" in labelled and labelled["sens"].size("slice") != slices:
        raise InputError(
            f"sens is {labelled['sens'].describe()}, but each of the {slices} slices needs its own"
            " maps. If it has them, name its axes with --sens-axes"
        )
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
    labelled: Mapping[str, Labelled],
    kspace: Labelled,
    part: Mapping[str, int],
    placement: Placement,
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
    own_maps = "sens" in labelled and [{**part, "slice": n} for n, _ in placement.multiband]
    arrays = {
        role: stored.read(part, orders[role], role)
        for role, stored in labelled.items()
        if not (role == "sens" and own_maps)
    }
    if own_maps:
        arrays["sens"] = np.stack(
            [labelled["sens"].read(own, orders["sens"], "sens") for own in own_maps]
        )
    elif has_sets:
        sets = without_empty_sets(arrays["sens"])
        arrays["sens"] = sets if len(sets) > 1 else sets[0]
    if "traj" in arrays:
        arrays["traj"] = as_points(arrays["traj"])
    return arrays


def with_given_arrays(
    scan: ScanPart, part: Mapping[str, int], counts: Mapping[str, int], options: LoadOptions
) -> ScanPart:
    """A raw file's `part`, of so many `counts`, with the maps and mask that the options name."""
    kspace = scan.kspace
    samples = ("spoke", "sample") if scan.traj is not None else SPACE[: kspace.ndim - 2]
    outline = Labelled.outline(
        (*counts.values(), *kspace.shape), (*counts, "frame", "coil", *samples)
    )
    found = {role: open_named(options, role) for role in ("sens", "mask") if getattr(options, role)}
    labelled = label_companions(found, outline, options, len(scan.grid), scan.slices)
    arrays = read_companions(labelled, outline, part, scan.placement)
    mask = scan.mask * arrays["mask"] if "mask" in arrays else scan.mask
    return replace(scan, sens=arrays.get("sens"), mask=mask).checked()
