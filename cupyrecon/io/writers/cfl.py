"""BART output: a .cfl and .hdr pair."""

from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.io.assembly.labelled import PARTS
from cupyrecon.io.readers.cfl import DIMENSION_OF, DIMENSIONS
from cupyrecon.io.writers.series import Series


def write_cfl(path: Path, array: HostArray, dimensions: tuple[int, ...]) -> None:
    """Write the axes of `array` as these BART `dimensions`."""
    shape = [1] * DIMENSIONS
    for dimension, size in zip(dimensions, array.shape, strict=True):
        shape[dimension] = size
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, shape))}\n")
    slowest_first = array.transpose(np.argsort(dimensions)[::-1])
    with path.open("wb") as stream:
        stream.write(np.ascontiguousarray(slowest_first, "<c8").data)


def write_bart(path: Path, series: Series) -> None:
    own = series.first.bart_dims or (DIMENSION_OF["frame"], *range(len(series.grid)))
    # The slices of a stack of stars go back along the axis that they were split from.
    slices = own[-1] if len(own) > len(series.grid) + 1 else DIMENSION_OF["slice"]
    write_cfl(
        path,
        series.images,
        (*(DIMENSION_OF[a] for a in PARTS[:2]), slices, *own[: len(series.grid) + 1]),
    )
