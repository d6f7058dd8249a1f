"""What the axes of a stored array are, when no option says: by format, by name, or by shape."""

import itertools
from typing import Any

from cupyrecon.errors import InputError
from cupyrecon.io.assembly.labelled import PARTS, SAMPLES, SPACE, Labelled
from cupyrecon.io.readers.cfl import DIMENSION_OF
from cupyrecon.io.readers.containers import Container
from cupyrecon.mri.options import MOST_MAP_SETS

KSPACE_NAMES = ("kspace", "ksp", "kdata", "kus", r"kspace_(single_)?(full|sub\d+)")
COMPANION_NAMES = {
    "sens": ("sens", "maps", "mps", "smaps", "b1", "csm"),
    "traj": ("traj", "coord", "k"),
    "mask": (r"mask\d*",),
}


def bart_axes(array: Any, role: str, *, off_grid: bool) -> Labelled:
    names = {dimension: axis for axis, dimension in DIMENSION_OF.items()}
    if off_grid and role != "sens":
        names |= {0: "component" if role == "traj" else "x", 1: "sample", 2: "spoke"}
    for dimension, size in enumerate(array.shape):
        if size > 1 and (dimension not in names or (names[dimension] == "map" and role != "sens")):
            option = "--axes" if role == "kspace" else f"--{role}-axes"
            raise InputError(
                f"BART dimension {dimension} has length {size}, and no fixed meaning. Name the"
                f" axes longer than 1 with {option}"
            )
    return Labelled(array, tuple(map(names.get, range(len(array.shape)))))


def _unclear(shape: tuple[int, ...], readings: list[tuple[str, ...]]) -> InputError:
    choices = " or ".join(f"--axes {','.join(reading)}" for reading in readings)
    return InputError(
        f"the axes of k-space, of shape {shape}, are unclear. Name them, such as {choices}"
    )


def _cartesian_by_shape(shape: tuple[int, ...], others: dict[str, Any]) -> tuple[str, ...]:
    sens, mask = (
        tuple(others[role].shape) if role in others else None for role in ("sens", "mask")
    )
    if len(shape) == 2:
        return SPACE[:2]
    if (
        len(shape) in (3, 4)
        and sens == shape
        and shape[0] <= max(shape[1:]) >= shape[-1] > 1
        and shape[0] <= shape[-1]
    ):
        return ("coil", *SPACE[: len(shape) - 1])
    if len(shape) == 3 and (shape[0] == 1 or (mask == shape and sens is None)):
        return ("frame", *SPACE[:2])
    # More coils than pixels along an axis is what another order looks like.
    if len(shape) in (4, 5) and (sens == shape[1:] or shape[1] < min(shape[2:4])):
        return ("frame", "coil", *SPACE[: len(shape) - 2])
    if len(shape) == 3:
        raise _unclear(shape, [("frame", "x", "y"), ("coil", "x", "y"), ("x", "y", "frame")])
    raise _unclear(
        shape,
        [
            ("frame", "coil", *SPACE)[: max(4, len(shape))],
            ("x", "y", "coil", "frame", "slice")[: max(4, len(shape))],
        ],
    )


def _off_grid_by_shape(shape: tuple[int, ...], others: dict[str, Any]) -> tuple[str, ...]:
    traj = others["traj"]
    points = tuple(traj.shape) if traj.dtype.kind == "c" else tuple(traj.shape[:-1])
    if 3 <= len(shape) <= 5 and points in (shape[2:], (1, *shape[2:]), (shape[0], *shape[2:])):
        return ("frame", "coil", *SAMPLES[5 - len(shape) :])
    if points == shape and len(shape) <= 2:
        return SAMPLES[-len(shape) :]
    samples = SAMPLES[-max(1, len(shape) - 1) :]
    if (
        points == shape[1:]
        and len(shape) <= 4
        and "sens" in others
        and others["sens"].shape[0] == shape[0]
    ):
        return ("coil", *samples)
    raise _unclear(shape, [("coil", *samples), ("frame", *samples)])


def kspace_axes(
    container: Container, name: str, array: Any, others: dict[str, Any]
) -> tuple[str, ...]:
    """`others` holds the arrays that come with it: sens, traj and mask."""
    shape = tuple(array.shape)
    pair = ("complex",) * (array.dtype.kind != "c" and len(shape) > 2 and shape[-1] == 2)
    shape = shape[: len(shape) - len(pair)]
    if container.format == "mat" and name == "kdata":
        return (
            *(("sample", "spoke", "coil") if "traj" in others else ("x", "y", "frame", "coil")),
            *pair,
        )
    if container.format == "mat" and name.startswith(("kspace_", "kus")):
        return ("x", "y", *["coil"] * ("single" not in name), "slice", "frame", *pair)
    if container.format == "hdf5" and name == "kspace" and len(shape) in (3, 4):
        return ("slice", *["coil"] * (len(shape) - 3), "x", "y", *pair)
    if container.format == "mat" and len(shape) > 2:
        raise _unclear(shape, [("x", "y", "coil", "frame"), ("x", "y", "frame", "coil")])
    return (
        *(_off_grid_by_shape if "traj" in others else _cartesian_by_shape)(shape, others),
        *pair,
    )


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
    tail: tuple[str, ...] = ()
    if role == "traj" and array.dtype.kind != "c":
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
    for order in orders:
        readings = [
            axes
            for axes in itertools.combinations(order, len(shape))
            if all(n in (sizes.get(a, 1), role != "sens") for a, n in zip(axes, shape, strict=True))
        ]
        if readings:  # of several, the one that the file's own language would broadcast to
            return (*readings[0 if matlab else -1], *tail)
    grid = tuple(axis for axis in SPACE if axis in sizes)
    if role == "sens" and (axes := _outer_map_axes(shape, sizes, grid, matlab=matlab)):
        return (*axes, *tail)
    raise InputError(
        f"{role} has shape {tuple(array.shape)}, which does not fit k-space, read as"
        f" {kspace.describe()}. If it is the right file, name its axes with --{role}-axes"
    )
