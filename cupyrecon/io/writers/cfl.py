"""BART output: a .cfl and .hdr pair."""

from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.io.assembly.labelled import PARTS
from cupyrecon.io.readers.cfl import DIMENSION_OF, DIMENSIONS
from cupyrecon.io.writers.series import Series


def _write_header(path: Path, shape: Shape, dimensions: Shape) -> None:
    sizes = [1] * DIMENSIONS
    for dimension, size in zip(dimensions, shape, strict=True):
        sizes[dimension] *= size
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")


def _in_file_order(array: HostArray, dimensions: Shape) -> memoryview:
    return np.ascontiguousarray(array.transpose(np.argsort(dimensions)[::-1]), "<c8").data


def write_cfl(path: Path, array: HostArray, dimensions: Shape) -> None:
    """Write the axes of `array` as these BART `dimensions`."""
    _write_header(path, array.shape, dimensions)
    with path.open("wb") as stream:
        stream.write(_in_file_order(array, dimensions))


def write_bart(path: Path, series: Series) -> None:
    ndim, first = len(series.grid), series.first
    own = first.bart_dims[1:] if first.bart_dims else tuple(range(ndim))
    sets, echoes, slices, frames = (DIMENSION_OF[axis] for axis in (*PARTS, first.frame_axis))
    # The slices of a stack of stars go back along the axis that they were split from.
    is_stack, space = len(own) > ndim, tuple(own[:ndim])
    slices = own[-1] if is_stack else slices
    _write_header(path, series.shape, (sets, echoes, slices, frames, *space))
    counts = dict(zip(("set", "echo", "slice", "frame"), series.shape, strict=False))
    outer = ["slice"] * (not is_stack) + ["set", "frame", "echo"]  # the slowest first
    with path.open("wb") as stream:
        for index in np.ndindex(*(counts[axis] for axis in outer)):
            at = dict(zip(outer, index, strict=True))
            if is_stack:
                volume = series.volume(at["set"], at["echo"], at["frame"])
                stream.write(_in_file_order(volume, (slices, *space)))
            else:
                image = series.part(tuple(at[axis] for axis in PARTS))[at["frame"]]
                stream.write(_in_file_order(image, space))
