"""Tables of text with a header row, as a spreadsheet saves them."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cupyrecon.errors import InputError

_TITLE_ROWS = 10
_BLANKS = re.compile(r"\A[^\S\n]+|\s+\Z")
_END = "end of the table"


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[tuple[int, list[str]]]  # each with the number of its first line
    delimiter: str
    ends_in_quotes: bool

    def by_column(self, row: list[str]) -> dict[str, str]:
        """The cells that are not empty. One that is under no column has an empty name."""
        names = (self.header + [""] * len(row))[: len(row)]
        return {name: cell for name, cell in zip(names, row, strict=True) if cell}


def _table_with(
    delimiter: str, text: str, path: Path, key: str, column_of: Callable[[str], str]
) -> Table | None:
    # A last row of our own shows whether a quote is still open at the end.
    lines = io.StringIO(f"{text}\n{_END}", newline=None)
    reader, rows, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 1
    try:
        for row in reader:
            rows.append((line, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Is a quote there never closed?") from None
    last = rows[-1][1]
    ends_in_quotes, last[-1] = last != [_END], last[-1].removesuffix(_END)
    # A cell keeps a line break at its start, which may be that of a stray quote.
    rows = [(n, [_BLANKS.sub("", cell) for cell in row]) for n, row in rows if "".join(row).strip()]
    for place, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        if key in (header := list(map(column_of, cells))):
            return Table(header, rows[place + 1 :], delimiter, ends_in_quotes)
    return None


def table_in(
    text: str, path: Path, key: str, column_of: Callable[[str], str], delimiters: str = ",;\t|"
) -> Table | None:
    """Its header is the first row with a cell that `column_of` turns into `key`."""
    found = filter(None, (_table_with(mark, text, path, key, column_of) for mark in delimiters))
    return max(found, key=lambda table: len(table.header), default=None)


def is_notes(cell: str) -> bool:
    """Whether it heads a column of free text."""
    return bool(re.fullmatch(r"(note|remark|comment|description)s?", cell.strip().lower()))
