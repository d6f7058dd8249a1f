"""Manifests: a spreadsheet with a row for each scan, and a column for each option."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from cupyrecon.atomic import describe_os_error
from cupyrecon.errors import InputError
from cupyrecon.io.options import FILE_OPTIONS, FIT_FILE_OPTIONS, is_keyword
from cupyrecon.io.readers.formats import SCAN_SUFFIXES
from cupyrecon.io.readers.tables import Table, table_in
from cupyrecon.io.text import read_text
from cupyrecon.job import OPTION_NAMES
from cupyrecon.parameters import TEXT, checked, suggestion

MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt")
_INPUT_NAMES = ("input", "kspace", "scan", "file", "path")
_COLUMNS = ("input", "name", "notes", *OPTION_NAMES)
_PATHS = ("input", "params", *FILE_OPTIONS, *FIT_FILE_OPTIONS)
# In these a comma may separate values.
_LISTS = (
    "block",
    "shape",
    "voxel_size",
    "fov",
    "centre",
    "user_counters",
    "phases",
    "baseline_frames",
)


@dataclass(frozen=True)
class Row:
    where: str
    source: Path
    name: str | None
    options: dict[str, str]


def _column(cell: str) -> str:
    name = re.sub(r"[\s_-]+", "_", cell.strip().lower()).strip("_")
    return "input" if name in _INPUT_NAMES else name


def _require_no_lost_rows(table: Table, cells: list[str], folder: Path) -> None:
    """A quote that is not closed on its line takes in the lines below. Only a note may do that."""

    spanning = [place for place, cell in enumerate(cells) if "\n" in cell]
    if not spanning:
        return
    first, inputs = spanning[0], table.header.index("input")

    def names_scan(line: str) -> bool:
        named = "".join(line.split(table.delimiter)[inputs:][:1]).strip(' "')
        endings = ("", ".hdr") if named else ()
        is_file = any(os.path.isfile(f"{folder / named}{ending}") for ending in endings)  # noqa: PTH113
        return is_file or named.lower().endswith(SCAN_SUFFIXES)

    lines = table.delimiter.join(cells[: first + 1]).split("\n")
    in_quotes = lines[1:] if inputs < first else lines  # those whose input lies within the cell
    is_note = len(spanning) == 1 and table.header[first:][:1] == ["notes"]
    is_open = table.ends_in_quotes and cells is table.rows[-1][1]
    if is_open or not is_note or any(map(names_scan, in_quotes)):
        raise InputError(
            f"a quote is not closed on this line, so the next {len(lines) - 1} line(s) would be"
            " lost. Close it, or remove it"
        )


def _value(column: str, text: str, folder: Path) -> str:
    checked(column, text, TEXT)
    if column in _PATHS and is_keyword(column, text, folder):
        return text
    if column in _PATHS:
        name = text if (folder / text).exists() else text.replace("\\", "/")
        return str(folder / os.path.expanduser(name))  # noqa: PTH111 - Path's fails on ~$scan.h5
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
    if not (table := table_in(read_text(path), path, "input", _column)):
        raise InputError(f"{path} has no header row with a column named input")
    header = table.header
    for column in filter(None, header):
        if column not in _COLUMNS:
            raise InputError(f"{path} has a column {column!r}. {suggestion(column, _COLUMNS)}")
        if header.count(column) > 1:
            raise InputError(f"{path} has two columns for {column}")
    rows, problems = [], []
    for line, cells in table.rows:
        where = f"{path}, line {line}"
        try:
            _require_no_lost_rows(table, cells, path.parent)
            if cells[0].startswith("#") and not os.path.exists(path.parent / cells[0]):  # noqa: PTH110
                continue
            given = table.by_column(cells)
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
        except OSError as error:
            problems.append(f"{where}: cannot read {describe_os_error(error)}")
    return rows, problems
