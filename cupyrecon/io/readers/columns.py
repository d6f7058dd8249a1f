"""Columns of numbers in a text file, as a spreadsheet, MATLAB or NumPy saves them."""

import csv
import re
from collections.abc import Sequence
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
    units: Sequence[str] = ()  # the row below the names, if there is one. It may be shorter
    title: str = ""  # the last line before the numbers, in lower case


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def number_in_cell(cell: str) -> complex | None:
    """A comma that is left within a cell marks decimals. Spreadsheets put negatives in brackets."""
    cell = re.sub(r"^\(([\d.,]+)\)$", r"-\1", cell)
    try:
        return complex(re.sub(r"(?<=\d)i$", "j", cell.replace(",", ".").replace("−", "-")))
    except ValueError:
        return None


def _is_heading(line: str) -> bool:
    """Whether it has no digit, or a letter that is no part of a number."""
    return bool(re.search(r"^\D+$|(?<![\d.])[^\W\d]", re.sub(r"(?i)nan|inf(inity)?", "0", line)))


def _commas_mark_decimals(headings: list[str], body: list[str]) -> bool:
    """Lines such as 3,25 could be one number or two. Names tell, or another line."""
    parts_columns = any(re.search(r'[."]|,\S*,|,(\D|$)', line) for line in body)
    if parts_columns or (headings and "," in headings[-1]):
        return False
    return bool(headings) or any(re.search(r",0\d|\d\s+\S|^[^,]*$", line) for line in body)


def _delimiter(lines: list[str]) -> str:
    count = next((n for n, line in enumerate(lines) if not _is_heading(line)), len(lines))
    headings, body = lines[:count], lines[count:]
    if mark := next((mark for mark in ";\t|" if body and mark in body[0].strip(" \t")), None):
        return mark
    has_commas = any("," in line for line in body)
    return "," if has_commas and not _commas_mark_decimals(headings, body) else " "


def _names_row(headings: list[list[str]], columns: int, path: Path | str) -> int | None:
    """Which of the `headings` names the columns. A row of units may follow, and the last columns
    may be empty."""
    fitting = [row for row, cells in enumerate(headings) if len(cells) == columns]
    fitting = fitting or list(range(len(headings)))[-1:]
    if not fitting or len(headings[fitting[0]]) < columns:
        return None
    last = headings[fitting[-1]]
    is_number = [number_in_cell(cell) is not None for cell in last]
    if len(is_number) == columns and any(is_number) and not all(is_number):
        raise InputError(f"{path}, its first row: {last[is_number.index(False)]!r} is not a number")
    return fitting[0]


def _labelled(values: HostArray, headings: list[list[str]], path: Path | str) -> Columns:
    title = " ".join(headings[-1]).lower() if headings else ""
    if (columns := values.shape[1]) == 1:
        return Columns(values, [title] if headings else None)
    # Where spaces part the columns, a unit in brackets belongs to the name before it.
    headings = [_with_units_joined(cells) if len(cells) > columns else cells for cells in headings]
    if (row := _names_row(headings, columns, path)) is None:
        return Columns(values, None, title=title)
    names, units, *_ = ([cell.lower() for cell in cells] for cells in [*headings[row:], []])
    return Columns(values, names[:columns], units, title)


def _with_units_joined(cells: list[str]) -> list[str]:
    joined: list[str] = []
    for cell in cells:
        if joined and re.fullmatch(r"[(\[].*[)\]]", cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def read_columns(path: Path) -> Columns:
    return columns_in(read_text(path, only_ascii_matters=True), path)


def columns_in(text: str, path: Path | str) -> Columns:
    """Titles, a row of names, blank lines and lines that start with # or % are passed over."""
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"\xa0')]
    is_remark = [line.lstrip(' \t"')[0] in "#%" for _, line in lines]
    delimiter = _delimiter([x for (_, x), no in zip(lines, is_remark, strict=True) if not no])
    rows: list[list[complex | None]] = []
    headings: list[list[str]] = []
    for place, ((number, line), remark) in enumerate(zip(lines, is_remark, strict=True)):
        cells = _cells(line.lstrip("#% ") if remark else line, delimiter)
        row = [number_in_cell(cell) for cell in cells]
        if not rows and (remark or (place < _MOST_TITLES and _is_heading(line))):
            headings.append(cells)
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
    return _labelled(values if values.imag.any() else values.real, headings, path)
