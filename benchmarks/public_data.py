"""The public image series that benchmarks use. They are found through CUPYRECON_DATA."""

import numpy as np
from scipy.io import loadmat

from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import data_file

SERIES = {"pincat": ("pincat.mat", "X"), "dce": ("dce_abdomen.mat", "Y")}


def load_series(name: str) -> HostArray:
    """(frames, rows, columns)."""
    file, variable = SERIES[name]
    return np.ascontiguousarray(
        np.moveaxis(loadmat(data_file(file))[variable], -1, 0), np.complex64
    )
