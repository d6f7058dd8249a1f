"""The files that --basis and --gate name."""

import re
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.options import LoadOptions, is_keyword
from cupyrecon.io.readers.array_files import read_array
from cupyrecon.io.readers.cfl import pair_of
from cupyrecon.io.readers.columns import TEXT_SUFFIXES, Columns, read_columns
from cupyrecon.io.readers.formats import reading, split_reference
from cupyrecon.io.time_units import UNIT, time_unit
from cupyrecon.mri.options import CARDIAC, RESPIRATORY
from cupyrecon.mri.physiology import GivenSignal

# Such as "time", "t_ms", "time (ms)" or "seconds". A group that matches is the unit.
_TIME = (
    rf"(?:time|t)[ _/]*(?:in )?({UNIT})?"
    r"|(?:time|t|seconds)\s*[(\[](.*)[)\]]"
    r"|(seconds|ms|milliseconds)"
)
_COLUMN_NAMES = {
    "time": _TIME,
    CARDIAC: r"(cardiac|heart|ecg|ekg|pulse|ppg|trigger).*",
    RESPIRATORY: r"(resp|breath|belt|bellows).*",
}


def read_numbers(reference: str, what: str) -> Columns:
    """From a text file, or from an array."""
    path = split_reference(reference)[0]
    if path.suffix.lower() in TEXT_SUFFIXES:
        with reading(path):
            return read_columns(path)
    values = read_array(reference, what)
    if values.dtype.kind not in "biufc":
        raise InputError(f"{what} {reference} must hold numbers, not {values.dtype}")
    return Columns(values, None)


def read_basis(options: LoadOptions) -> HostArray | None:
    """(frames, coefficients). There are never more of the latter, so the longer axis is time."""
    if not options.basis or is_keyword("basis", options.basis):
        return None
    basis = np.array(read_numbers(options.basis, "the basis").values.squeeze())
    return basis.T if basis.ndim == 2 and basis.shape[1] > len(basis) else basis


def read_signal(options: LoadOptions) -> GivenSignal | None:
    if not options.gate or is_keyword("gate", options.gate):
        return None
    name = f"the signal {options.gate}"
    path = split_reference(options.gate)[0]
    if not (path.is_file() or pair_of(path)[1].is_file()):
        raise InputError(
            f"gate must be {CARDIAC}, {RESPIRATORY}, both with a comma, none, or a file; and there"
            f" is no file {path}"
        )
    columns = read_numbers(options.gate, "the signal")
    if columns.names is None:
        return GivenSignal.of(columns.values, name)
    meanings = [
        next((own for own, form in _COLUMN_NAMES.items() if re.fullmatch(form, column)), None)
        for column in columns.names
    ]
    signals = [n for n, meaning in enumerate(meanings) if meaning != "time"]
    is_unclear = len(set(meanings)) < len(meanings) or (len(signals) > 1 and None in meanings)
    if is_unclear or not signals:
        raise InputError(
            f"{name} has the columns {', '.join(columns.names)}. It may have one each of time,"
            f" {CARDIAC} and {RESPIRATORY}"
        )
    signal = GivenSignal.of(columns.values[:, signals], name)
    signal = replace(signal, motions=[meanings[n] for n in signals])
    if "time" not in meanings:
        return signal
    column = meanings.index("time")
    named = re.fullmatch(_TIME, columns.names[column])
    unit = time_unit(columns, column, named.groups() if named else (), name)
    times = columns.values[:, column].real
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"the times in {name} must be numbers that rise from row to row")
    return replace(signal, times=times * (unit or 1), time_unit=unit)
