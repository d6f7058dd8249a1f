"""The usual axes of a stored array of k-space: by its format, its name, or its shape."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cupyrecon.backend.terms import Shape
from cupyrecon.compat.recipes import Recipe
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.labelled import AXES, SAMPLES, SPACE, Labelled
from cupyrecon.io.readers import hdf5
from cupyrecon.io.readers.cfl import DIMENSION_OF
from cupyrecon.io.readers.containers import Container

_CMRXRECON = re.compile(r"kus|kspace_(single_)?(full|sub\d+)")


@dataclass(frozen=True)
class Convention:
    """A firm one is documented, or a known source's; a certain one is confirmed by the file."""

    axes: tuple[str, ...]
    is_firm: bool = True
    is_certain: bool = False


def bart_axes(array: Any, role: str, *, off_grid: bool) -> Labelled:
    names = {dimension: axis for axis, dimension in DIMENSION_OF.items() if axis in AXES}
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


def _cartesian_by_shape(shape: Shape, others: Mapping[str, Any]) -> tuple[str, ...] | None:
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
        return own_layout(shape, has_spokes=False)
    return None


def _off_grid_by_shape(shape: Shape, others: Mapping[str, Any]) -> tuple[str, ...] | None:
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
    return None


def _of_matlab(
    container: Container, name: str, shape: Shape, traj: Any, recipe: Recipe
) -> Convention | None:
    """NYU's examples, and CMRxRecon. Others use the same names for other layouts."""
    name, is_nyu = re.sub(r".*\.", "", name), bool(container.named("b1"))
    if name == "kdata" and traj is not None:
        fits = len(shape) <= 3 and tuple(traj.shape[:2]) == shape[:2]
        return Convention(("sample", "spoke", "coil"), is_nyu) if fits else None
    if traj is not None:
        return None
    if name == "kdata" and len(shape) <= 4:
        return Convention(("x", "y", "frame", "coil"), is_nyu)
    axes = ("x", "y", *["coil"] * ("single" not in name), "slice", "frame")
    if (name == "kspace" or name.startswith(("kspace_", "kus"))) and len(shape) <= len(axes):
        is_documented = recipe.keeps_documented_axes and (name == "kspace" or len(shape) == 5)
        return Convention(axes, is_documented or bool(_CMRXRECON.fullmatch(name)))
    return None


def _of_fastmri(
    container: Container, array: Any, shape: Shape, *, is_off_grid: bool
) -> Convention | None:
    if len(shape) == 4 and tuple(array.shape) == (2, *shape):  # its breast scans
        return Convention(("spoke", "sample", "coil", "partition"), is_certain=True)
    if len(shape) not in (3, 4) or is_off_grid:
        return None
    with hdf5.open_hdf5(container.path) as file:
        has_header = hdf5.member(file, "ismrmrd_header") is not None
    return Convention(("slice", *["coil"] * (len(shape) - 3), "x", "y"), is_certain=has_header)


def convention_for(
    container: Container,
    name: str,
    array: Any,
    shape: Shape,
    others: Mapping[str, Any],
    recipe: Recipe,
    *,
    has_spokes: bool,
) -> Convention | None:
    """`shape` lacks any axis of real and imaginary parts. `others` are sens, traj and mask."""
    is_off_grid = has_spokes or "traj" in others
    may_be_fastmri = container.format == "hdf5" and name == "kspace"
    if may_be_fastmri and (usual := _of_fastmri(container, array, shape, is_off_grid=is_off_grid)):
        return usual
    if container.format == "mat" and not has_spokes:
        usual = _of_matlab(container, name, shape, others.get("traj"), recipe)
        if usual or len(shape) > 2:
            return usual
    if has_spokes:
        own = own_layout(shape, has_spokes=True) if container.format != "mat" else None
        return Convention(own) if own and shape[3] >= max(shape[:2]) else None
    axes = (_off_grid_by_shape if is_off_grid else _cartesian_by_shape)(shape, others)
    # Two axes beside a trajectory may be samples and spokes, in MATLAB's order.
    return None if axes is None or (is_off_grid and container.format == "mat") else Convention(axes)


def own_layout(shape: Shape, *, has_spokes: bool) -> tuple[str, ...] | None:
    """The axes that the manual gives for NumPy's files, whatever their lengths."""
    if has_spokes:
        return ("frame", "coil", "spoke", "sample") if len(shape) == 4 else None
    return ("frame", "coil", *SPACE[: len(shape) - 2]) if len(shape) in (4, 5) else None
