"""Lists of numbers for a fit: times, flip angles, and the input function."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.fitting.input_function import USUAL_HAEMATOCRIT
from cupyrecon.io.options import is_keyword
from cupyrecon.io.readers.columns import TEXT_SUFFIXES, Columns, columns_in
from cupyrecon.io.readers.formats import reading
from cupyrecon.io.readers.tables import is_notes, table_in
from cupyrecon.io.signals import read_numbers
from cupyrecon.io.text import read_text
from cupyrecon.io.time_units import UNIT, time_unit
from cupyrecon.parameters import flag_of

_WORD = r"(?<![^\W_])({})(?![^\W_])"  # between spaces, brackets or underscores
_TIME = _WORD.format(r"t|ti|te|tr|times?|seconds|ms|min|minutes|\w*time")
_NAMES = {
    "times": _TIME,
    "tr": _WORD.format(r"tr|repetition\w*"),
    "flip_angles": _WORD.format(r"fa|flip\w*|angles?|alpha|degrees"),
    "venc": _WORD.format("venc"),
}
_COUNTER = r'(?im)^"?(frame|index|image|echo|number|n)"? *([,;\t|]|\r?$)'  # as a column's name
_BLOOD = _WORD.format("blood|cb")
_CONCENTRATION = _WORD.format(r"aif|c|ca|cp|cb|conc\w*|plasma|blood")
_OTHER_UNITS = {
    "flip_angles": {r"rad|radians": 180 / np.pi},
    "venc": {r"cm/s": 0.01, r"mm/s": 0.001},
    "aif": {r"[uµμ]m|[uµμ]mol(/l)?": 1e-3, r"mol/l": 1e3},
}


def _heading(columns: Columns, column: int) -> str:
    """Its name; or the title, if the numbers are all one list."""
    return columns.names[column] if columns.names else columns.title


def _seconds(columns: Columns, column: int, name: str) -> HostArray:
    heading = _heading(columns, column)
    bracketed = re.findall(r"[(\[]\s*([^\W\d]{1,5})\s*[)\]]$", heading)
    # A title may have other things in brackets.
    bracketed = bracketed if re.fullmatch(r"\w*\s*[(\[].*", heading) else []
    words = re.findall(rf"(?<![^\W_])(?<!['\u2019])({UNIT})(?![^\W_])", heading)
    return np.asarray(
        columns.values[:, column] * (time_unit(columns, column, [*words, *bracketed], name) or 1)
    )


def _scaled(columns: Columns, column: int, option: str) -> HostArray:
    """Into the option's own unit, if the column states another."""
    heading = " ".join([_heading(columns, column), *columns.units[column:][:1]])
    factors = (
        f for form, f in _OTHER_UNITS[option].items() if re.search(_WORD.format(form), heading)
    )
    return np.asarray(columns.values[:, column] * next(factors, 1))


def _without_notes(path: Path) -> str:
    """The file's text. A column of notes is left out."""
    text = read_text(path, only_ascii_matters=True)
    table = table_in(text, path, "notes", lambda cell: "notes" if is_notes(cell) else cell)
    if table is None or len(table.header) < 2:
        return text
    kept = [n for n, name in enumerate(table.header) if name != "notes"]
    cells = (table.header, *(row for _, row in table.rows))
    return "\n".join("\t".join(row[n] for n in kept if n < len(row)) + "\t" for row in cells)


def _table(option: str, text: str) -> Columns:
    """With one row for each frame or time, even if it was stored as columns."""
    if is_keyword(option, text):
        columns = columns_in(text, flag_of(option))
    elif Path(text).suffix.lower() in TEXT_SUFFIXES:
        with reading(Path(text)):
            content = _without_notes(Path(text))
            columns = columns_in(content, text)
            if columns.values.shape[1] == 1 and re.search(_COUNTER, content):
                raise InputError("it has numbers only in a column that counts its rows")
    else:
        columns = read_numbers(text, f"the list of {flag_of(option)}")
    values = np.asarray(columns.values)
    if (values.dtype.kind == "c" and values.imag.any()) or values.squeeze().ndim > 2:
        raise InputError(f"{text} must hold a list of real numbers")
    values = values.real.astype(float)
    if len(values) == 1 and values.size > 1:  # a list in one line, whose heading names no columns
        columns = replace(columns, names=None, units=())
    if columns.names is None:
        values = values.squeeze() if values.squeeze().ndim == 2 else values.reshape(-1, 1)
        values = values.T if values.shape[1] > len(values) else values
    return replace(columns, values=values)


def _named(columns: Columns, form: str) -> list[int]:
    return [n for n, name in enumerate(columns.names or ()) if re.search(form, name)]


def read_list(option: str, text: str) -> HostArray:
    """The numbers of --times, --tr, --flip-angles or --venc, in its unit."""
    columns = _table(option, text)
    fitting = [0] if columns.values.shape[1] == 1 else _named(columns, _NAMES[option])
    if len(fitting) != 1:
        raise InputError(
            f"{text} has {columns.values.shape[1]} columns, and it is unclear which is for"
            f" {flag_of(option)}. Keep just that one. If its commas mark decimals, use points"
        )
    if option in _OTHER_UNITS:
        return _scaled(columns, fitting[0], option)
    return _seconds(columns, fitting[0], text)


def read_input_function(text: str) -> dict[str, Any]:
    """The arguments of `fit` that the file of --aif gives."""
    columns = _table("aif", text)
    count = columns.values.shape[1]
    times = _named(columns, _TIME) if count > 1 else []
    times = [n for n in times if n not in _named(columns, _CONCENTRATION)] or [0] * (count == 2)
    others = [n for n in range(count) if n not in times]
    if len(others) > 1:
        others = [n for n in others if n in _named(columns, _CONCENTRATION)]
    if len(others) != 1 or len(times) != (count > 1):
        raise InputError(
            f"{text} has {count} columns. An input function has one, with a value for each frame;"
            " or two, named time and plasma, or time and blood"
        )
    heading = _heading(columns, others[0])
    if not times and re.match(_TIME, heading):
        raise InputError(f"{text} has numbers only in its column {heading!r}, and no concentration")
    found: dict[str, Any] = {"aif": _scaled(columns, others[0], "aif")}
    if times:
        found["aif_times"] = _seconds(columns, times[0], text)
    if others[0] in _named(columns, _BLOOD) and "plasma" not in heading:
        found["haematocrit"] = USUAL_HAEMATOCRIT
    return found
