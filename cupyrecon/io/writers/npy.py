"""NumPy output: (frames, *grid), after axes for set, echo and slice where there are several."""

from pathlib import Path

import numpy as np

from cupyrecon.io.writers.series import Series


def write_npy(path: Path, series: Series) -> None:
    with path.open("wb") as stream:  # given a name, NumPy would add an ending to "A.NPY"
        np.save(stream, series.without_single_parts())


def write_npz(path: Path, series: Series) -> None:
    with path.open("wb") as stream:
        np.savez(stream, image=series.without_single_parts())
