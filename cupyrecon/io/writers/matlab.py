"""MATLAB output: the grid's axes, then frames, slices, echoes and sets."""

import math
from pathlib import Path

from cupyrecon.errors import InputError
from cupyrecon.io.writers.series import Series
from cupyrecon.io.writers.timing import as_variables

_LARGEST_BYTES = 2**31 - 1024


def write_mat(path: Path, series: Series) -> None:
    from scipy.io import savemat

    if math.prod(series.shape) * series.dtype.itemsize > _LARGEST_BYTES:
        raise InputError("a .mat file holds at most 2 GiB. Write .npy, .cfl or NIfTI instead")
    images = series.whole().reshape(series.shape_without_single_parts)
    outer = images.ndim - len(series.grid)
    content = {"image": images.transpose(*range(outer, images.ndim), *reversed(range(outer)))}
    facts = {"voxel_size": series.first.voxel_size, "frame_seconds": series.first.frame_seconds}
    content |= as_variables(series)
    with path.open("wb") as stream:
        savemat(stream, content | {name: value for name, value in facts.items() if value})
