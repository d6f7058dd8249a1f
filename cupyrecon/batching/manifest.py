"""Manifests: a spreadsheet with a row for each scan, and a column for each option."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

from cupyrecon.errors import InputError
from cupyrecon.io.options import FILE_OPTIONS, is_keyword
from cupyrecon.io.text import read_text
from cupyrecon.job import OPTION_NAMES
from cupyrecon.parameters import suggestion

MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt")
_INPUT_NAMES = ("input", "kspace", "scan", "file", "path")
_COLUMNS = ("input", "name", "notes", *OPTION_NAMES)
_PATHS = ("input", "params", *FILE_OPTIONS)
# In these a comma may separate values.
_LISTS = ("block", "shape", "voxel_size", "fov", "centre", "user_counters", "phases")
_TITLE_ROWS = 10


@dataclass(frozen=True)
class Row:
    where: str
    source: Path
    name: str | None
    options: dict[str, str]


def _column(cell: str) -> str:
    name = re.sub(r"[\s_-]+", "_", cell.strip().lower()).strip("_")
    return "input" if name in _INPUT_NAMES else name


def _table(text: str, path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, which is the first row with an input column, and the numbered rows below it."""
    found = []
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [
                (reader.line_num, [cell.strip() for cell in row])
                for row in reader
                if "".join(row).strip()
            ]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from None
        for place, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
            if "input" in (header := list(map(_column, cells))):
                found.append((header, rows[place + 1 :]))
                break
    if not found:
        raise InputError(f"{path} has no header row with a column named input")
    return max(found, key=lambda table: len(table[0]))


def _value(column: str, text: str, folder: Path) -> str:
    if column in _PATHS and is_keyword(column, text, folder):
        return text
    if column in _PATHS:
        return str(
            folder
            / Path(text if (folder / text).exists() else text.replace("\\", "/")).expanduser()
        )
    if column in ("voxel_size", "fov") and re.search(r"\d\s*[;x×]\s*\d|\d\s+\d", text):
        return re.sub(r"(?<=\d),(?=\d)", ".", text)
    if column in ("name", *_LISTS) or not re.fullmatch(r"[-+−]?\d*,\d+([eE][-+]?\d+)?", text):
        return text.replace("−", "-") if column != "name" else text
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(
            f"{column} is {text}, where the comma could mark thousands or decimals. Write it"
            " without"
        )
    return text.replace(",", ".").replace("−", "-")


def read_manifest(path: Path) -> tuple[list[Row], list[str]]:
    """The rows, and what is wrong with any others. An empty cell leaves its option as it was."""
    header, lines = _table(read_text(path), path)
    for column in filter(None, header):
        if column not in _COLUMNS:
            raise InputError(f"{path} has a column {column!r}. {suggestion(column, _COLUMNS)}")
        if header.count(column) > 1:
            raise InputError(f"{path} has two columns for {column}")
    rows, problems = [], []
    for line, cells in lines:
        where = f"{path}, line {line}"
        if cells[0].startswith("#") and not (path.parent / cells[0]).exists():
            continue
        try:
            names = (header + [""] * len(cells))[: len(cells)]
            given = {name: cell for name, cell in zip(names, cells, strict=True) if cell}
            if "" in given:
                raise InputError(
                    f"{given['']!r} is under no column. Put a value that has a comma in quotes"
                )
            options = {
                name: _value(name, cell, path.parent)
                for name, cell in given.items()
                if name != "notes"
            }
            if "input" not in options:
                raise InputError("no input is named")
            rows.append(Row(where, Path(options.pop("input")), options.pop("name", None), options))
        except InputError as error:
            problems.append(f"{where}: {error}")
    return rows, problems
