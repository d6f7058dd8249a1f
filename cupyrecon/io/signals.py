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
from cupyrecon.mri.options import CARDIAC, RESPIRATORY
from cupyrecon.mri.physiology import GivenSignal

_SECONDS_IN = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"[uµμ]s|[uµμ]secs?|microseconds?": 1e-6,
    r"mins?|minutes?": 60.0,
}
_UNIT = "|".join(_SECONDS_IN)
# Such as "time", "t_ms", "time (ms)" or "seconds". A group that matches is the unit.
_TIME = (
    rf"(?:time|t)[ _/]*(?:in )?({_UNIT})?"
    r"|(?:time|t|seconds)\s*[(\[](.*)[)\]]"
    r"|(seconds|ms|milliseconds)"
)
_COLUMN_NAMES = {
    "time": _TIME,
    CARDIAC: r"(cardiac|heart|ecg|ekg|pulse|ppg|trigger).*",
    RESPIRATORY: r"(resp|breath|belt|bellows).*",
}


def _read(reference: str, what: str) -> Columns:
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
    basis = np.array(_read(options.basis, "the basis").values.squeeze())
    return basis.T if basis.ndim == 2 and basis.shape[1] > len(basis) else basis


def _time_unit(columns: Columns, column: int, name: str) -> float | None:
    """In seconds, as the time column's name or the row of units states it; None if neither does."""
    named = re.fullmatch(_TIME, (columns.names or ())[column])
    stated = list(named.groups() if named else ())
    below = "".join(columns.units[column:][:1])
    # A shorter row may be a remark, so it counts only if it names a unit.
    if len(columns.units) == columns.values.shape[1] or re.fullmatch(_UNIT, below.strip("()[] ")):
        stated.append(below)
    found = set()
    for unit in (own.strip("()[] ") for own in stated if own and re.search(r"[^\W\d_]", own)):
        if not re.fullmatch(_UNIT, unit):
            raise InputError(f"the times in {name} are in {unit!r}. Use s, ms, us or min")
        found |= {seconds for form, seconds in _SECONDS_IN.items() if re.fullmatch(form, unit)}
    if len(found) > 1:
        raise InputError(f"{name} gives its times two different units")
    return found.pop() if found else None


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
    columns = _read(options.gate, "the signal")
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
    times, unit = columns.values[:, column].real, _time_unit(columns, column, name)
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"the times in {name} must be numbers that rise from row to row")
    return replace(signal, times=times * (unit or 1), time_unit=unit)
