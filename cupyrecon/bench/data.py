"""Where public test data is found, and how results are scored against it."""

import os
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError

SERIES = {"pincat": ("pincat.mat", "X"), "dce": ("dce_abdomen.mat", "Y")}


class MissingDataError(InputError):
    """A public data file is not there."""


def data_file(name: str) -> Path:
    path = Path(os.environ.get("CUPYRECON_DATA", "../shared/data")) / name
    if not path.exists():
        raise MissingDataError(
            f"{path} is missing. Set CUPYRECON_DATA to the folder that holds {name}"
        )
    return path


def load_series(name: str) -> HostArray:
    """One of SERIES, as (frames, rows, columns)."""
    from scipy.io import loadmat

    file, variable = SERIES[name]
    return np.ascontiguousarray(
        np.moveaxis(loadmat(data_file(file))[variable], -1, 0), np.complex64
    )


def ser_db(image: HostArray, truth: HostArray) -> float:
    """The signal-to-error ratio, 20 log₁₀(‖truth‖ / ‖image − truth‖)."""
    truth = truth.astype(complex)
    error = float(np.linalg.norm(image.reshape(truth.shape) - truth) / np.linalg.norm(truth))
    return float(-20 * np.log10(max(error, 1e-17)))
