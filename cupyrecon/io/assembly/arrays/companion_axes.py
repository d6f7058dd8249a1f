"""The axes of maps, masks and trajectories, from those of the k-space that they must fit."""

import itertools
from typing import Any

from cupyrecon.errors import InputError
from cupyrecon.io.assembly.labelled import PARTS, SPACE, Labelled
from cupyrecon.mri.options import MOST_MAP_SETS


def _outer_map_axes(
    shape: tuple[int, ...], sizes: dict[str, int], space: tuple[str, ...], *, matlab: bool
) -> tuple[str, ...] | None:
    """The axes of maps that have more than coils and space: any of the scan's parts, then sets.

    MATLAB has those last. An axis that could be either is read as parts.
    """
    inner = (*space, "coil") if matlab else ("coil", *space)
    if (count := len(shape) - len(inner)) < 1:
        return None
    sizes = dict.fromkeys(PARTS, 1) | sizes
    own, outer = (shape[:-count], shape[-count:]) if matlab else (shape[count:], shape[:count])
    if any(
        n != sizes.get(axis, 1 if axis == "coil" else n) for axis, n in zip(inner, own, strict=True)
    ):
        return None
    for axes in itertools.combinations([*PARTS, "map"], count):
        if all(
            n == sizes.get(axis, min(n, MOST_MAP_SETS)) for axis, n in zip(axes, outer, strict=True)
        ):
            return (*inner, *axes) if matlab else (*axes, *inner)
    return None


def companion_axes(
    role: str, array: Any, kspace: Labelled, file_format: str, ndim: int
) -> tuple[str, ...]:
    """The axes of maps, a mask or a trajectory: those of k-space that fit it, in order.

    `ndim` is the trajectory's, if there is one.
    """
    shape = tuple(array.shape)
    sizes = {a: n for a, n in kspace.sizes.items() if a not in ("complex", "average")}
    off_grid, matlab = "sample" in sizes, file_format == "mat"
    head: tuple[str, ...] = ()
    tail: tuple[str, ...] = ()
    if role == "traj" and array.dtype.kind != "c" and shape and shape[-1] > 3 >= shape[0] > 1:
        shape, head = shape[1:], ("component",)
    elif role == "traj" and array.dtype.kind != "c":
        shape, tail = shape[:-1], ("component",)
    elif (
        role == "sens"
        and array.dtype.kind != "c"
        and len(shape) > 3
        and shape[-1] == 2 != sizes.get("coil")
    ):
        shape, tail = shape[:-1], ("complex",)
    if role == "sens" and off_grid:
        if len(shape) == 2:
            return (*SPACE[:2], *tail)
        if axes := _outer_map_axes(shape, sizes, SPACE[:ndim], matlab=matlab):
            return (*axes, *tail)
        return (
            (*SPACE[: len(shape) - 1], "coil", *tail)
            if matlab
            else ("coil", *SPACE[: len(shape) - 1], *tail)
        )
    allowed = [a for a in sizes if a != ("frame" if role == "sens" else "coil")]
    if role == "mask" and not matlab and len(shape) == len(sizes):
        allowed = list(sizes)  # made to broadcast against k-space
    orders = [allowed]
    if role == "sens":  # maps are often kept in their library's order, whatever that of k-space
        space, parts = [a for a in SPACE if a in sizes], [a for a in PARTS if a in sizes]
        orders += [[*space, "coil", *parts], [*parts, "coil", *space]]
    if role == "traj":
        orders.append(allowed[::-1])
    if role == "mask":  # which is far more often one for each frame than for each slice
        orders.insert(0, [axis for axis in allowed if axis not in PARTS])
    for order in orders:
        readings = [
            axes
            for axes in itertools.combinations(order, len(shape))
            if all(n in (sizes.get(a, 1), role != "sens") for a, n in zip(axes, shape, strict=True))
        ]
        if readings:  # of several, the one that the file's own language would broadcast to
            return (*head, *readings[0 if matlab else -1], *tail)
    grid = tuple(axis for axis in SPACE if axis in sizes)
    if role == "sens" and (axes := _outer_map_axes(shape, sizes, grid, matlab=matlab)):
        return (*axes, *tail)
    raise InputError(
        f"{role} has shape {tuple(array.shape)}, which does not fit k-space, read as"
        f" {kspace.describe()}. If it is the right file, name its axes with --{role}-axes"
    )
