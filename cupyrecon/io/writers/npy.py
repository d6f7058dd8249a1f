"""NumPy output: (frames, *grid), after axes for set, echo and slice where there are several."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from cupyrecon.io.writers.series import Series
from cupyrecon.io.writers.timing import as_variables


def _write_array(stream: IO[bytes], series: Series) -> None:
    layout = {"descr": series.dtype.str, "fortran_order": False}
    np.lib.format.write_array_header_1_0(
        stream, layout | {"shape": series.shape_without_single_parts}
    )
    for key in np.ndindex(series.shape[:3]):
        for run in series.runs(key):
            stream.write(run.tobytes())


def write_npy(path: Path, series: Series) -> None:
    with path.open("wb") as stream:
        _write_array(stream, series)


def write_npz(path: Path, series: Series) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("image.npy", "w", force_zip64=True) as stream:
            _write_array(stream, series)
        for name, value in as_variables(series).items():
            with archive.open(f"{name}.npy", "w") as stream:
                np.save(stream, value)
