"""The options that say how to read a scan."""

import re
from dataclasses import dataclass
from typing import Any

from cupyrecon.mri.options import Preparation
from cupyrecon.mri.trajectory import UNITS
from cupyrecon.parameters import (
    SWITCH,
    TEXT,
    Rule,
    choice,
    number,
    parameter,
    sizes,
    whole,
)


def _read_lengths(value: Any) -> tuple[float, ...]:
    items = re.split(r"[\s,;x×]+", value.strip()) if isinstance(value, str) else value
    lengths = tuple(map(number(0, above=True).read, items))
    if len(lengths) != 3:
        raise ValueError
    return lengths


def _read_names(value: Any) -> str:
    return value if isinstance(value, str) else ",".join(value)


_AXES = Rule("axis names, such as x,y,coil,frame", _read_names)
FILE_OPTIONS = ("sens", "traj", "mask")


@dataclass(frozen=True, kw_only=True)
class LoadOptions(Preparation):
    sens: str | None = parameter(None, TEXT, "coil maps, as FILE or FILE:VARIABLE; else estimated")
    traj: str | None = parameter(None, TEXT, "the trajectory, as FILE or FILE:VARIABLE")
    mask: str | None = parameter(
        None, TEXT, "the sampling mask, or weights, as FILE or FILE:VARIABLE"
    )
    variable: str | None = parameter(None, TEXT, "the name of k-space in a .mat, .npz or .h5 file")
    axes: str | None = parameter(None, _AXES, "the axes of k-space, such as x,y,coil,frame")
    sens_axes: str | None = parameter(None, _AXES, "the axes of the coil maps")
    traj_axes: str | None = parameter(None, _AXES, "the axes of the trajectory")
    mask_axes: str | None = parameter(None, _AXES, "the axes of the mask")
    shape: tuple[int, ...] | None = parameter(None, sizes(), "the image size, for a trajectory")
    traj_units: str | None = parameter(None, choice(*UNITS), "±n/2, ±0.5 or ±π")
    keep_3d: bool = parameter(False, SWITCH, "do not split a stack of stars into slices")
    frames_from: str | None = parameter(
        None, choice("phase", "repetition", "both"), "the counter of frames, if a raw file has two"
    )
    encoding: int | None = parameter(
        None, whole(0), "the encoding space, if a raw file has several"
    )
    voxel_size: tuple[float, ...] | None = parameter(
        None, Rule("three lengths in mm", _read_lengths), "in mm, such as 1.5,1.5,8"
    )
