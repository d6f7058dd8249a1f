"""Columns of numbers in a text file, as a spreadsheet, MATLAB or NumPy saves them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.text import read_text

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".1d")
_MOST_TITLES = 10  # lines before the numbers


@dataclass(frozen=True)
class Columns:
    values: HostArray  # (rows, columns)
    names: list[str] | None  # in lower case


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> complex | None:
    """A comma that is left within a cell marks decimals."""
    try:
        return complex(re.sub(r"(?<=\d)i$", "j", cell.replace(",", ".").replace("−", "-")))
    except ValueError:
        return None


def _delimiter(lines: list[str]) -> str:
    """A comma parts columns, unless another mark does, or the lines are single decimal numbers."""
    body = lines[min(_MOST_TITLES, len(lines) // 2) :]
    for mark in ";\t|":
        if all(mark in line for line in body):
            return mark
    has_two_names = any(re.search(r"[^\W\d]\W*,\W*[^\W\d]", line) for line in lines[:_MOST_TITLES])
    are_decimals = all(re.fullmatch(r"\s*([-+−]?\d+(,\d+)?([eE][-+]?\d+)?\s*)+", x) for x in body)
    return "," if any("," in line for line in body) and (has_two_names or not are_decimals) else " "


def read_columns(path: Path) -> Columns:
    """Titles, a row of names, blank lines and lines that start with # or % are passed over."""
    text = read_text(path, only_ascii_matters=True)
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"\xa0')]
    is_remark = [line.lstrip(' \t"')[0] in "#%" for _, line in lines]
    delimiter = _delimiter([x for (_, x), no in zip(lines, is_remark, strict=True) if not no])
    rows: list[list[complex | None]] = []
    names: list[str] = []
    for place, ((number, line), remark) in enumerate(zip(lines, is_remark, strict=True)):
        cells = _cells(line.lstrip("#% ") if remark else line, delimiter)
        row = [_number(cell) for cell in cells]
        if not rows and (remark or (place < _MOST_TITLES and row[:1] == [None] == row[-1:])):
            names = names if remark and names and None not in row else cells
        elif remark:
            continue
        elif None in row:
            raise InputError(f"{path}, line {number}: {cells[row.index(None)]!r} is not a number")
        elif rows and len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(row)} values, after rows of {len(rows[0])}"
            )
        else:
            rows.append(row)
    if not rows:
        raise InputError(f"{path} holds no numbers")
    values = np.array(rows)
    has_names = len(names) == values.shape[1]
    return Columns(
        values if values.imag.any() else values.real,
        [name.lower() for name in names] if has_names else None,
    )
