"""Regions of interest: an image of labels, or a table of discs."""

import re
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers.columns import TEXT_SUFFIXES, number_in_cell, read_columns
from cupyrecon.io.readers.formats import reading
from cupyrecon.io.readers.tables import Table, is_notes, table_in
from cupyrecon.io.stored.orientation import as_slices, volume_shape
from cupyrecon.io.stored.volumes import on_grid_of, read_volume
from cupyrecon.io.text import read_text
from cupyrecon.io.writers.series import Series
from cupyrecon.parameters import suggestion

_COLUMNS = ("name", "x", "y", "slice", "radius", "notes")
_OTHER_NAMES = {"label": "name", "region": "name", "roi": "name", "z": "slice", "r": "radius"}


def _column(cell: str) -> str:
    name = re.sub(r"[\s_]*[(\[]?(px|pixels?|voxels?)[)\]]?$", "", cell.strip("# ").lower())
    return "notes" if is_notes(name) else _OTHER_NAMES.get(name, name)


def _disc(cells: dict[str, str], shape: tuple[int, ...]) -> HostArray:
    """On the volume. A radius of 0 is one voxel."""
    numbers = {}
    for name in ("x", "y", "radius", "slice"):
        text = cells.get(name, "0" if name == "slice" and shape[2] == 1 else "")
        if not text:
            raise InputError(f"it has no {name}")
        if (value := number_in_cell(text)) is None or value.imag or not 0 <= value.real < np.inf:
            raise InputError(f"its {name} must be a number from 0, not {text!r}")
        numbers[name] = value.real
    x, y, radius, height = numbers.values()
    if not height.is_integer() or any(
        own > n - 1 for own, n in zip((x, y, height), shape, strict=True)
    ):
        raise InputError(
            f"x {x:g}, y {y:g}, slice {height:g} is not among the series' {shape} voxels, which are"
            " counted from 0"
        )
    volume, (down, across) = np.zeros(shape, bool), np.ogrid[: shape[0], : shape[1]]
    volume[..., int(height)] = np.hypot(down - x, across - y) <= radius
    volume[round(x), round(y), int(height)] = True
    return volume


def _discs(table: Table, path: Path, series: Series) -> dict[str, HostArray]:
    """Rows of the same name make one region."""
    for column in filter(None, table.header):
        if column not in _COLUMNS or table.header.count(column) > 1:
            raise InputError(
                f"{path} has a column {column!r} too many. {suggestion(column, _COLUMNS)}"
            )
    regions: dict[str, HostArray] = {}
    for line, row in table.rows:
        if row[0].startswith("#") and not any(row[1:]):
            continue
        cells = table.by_column(row)
        try:
            if "" in cells or any("\n" in cell for name, cell in cells.items() if name != "notes"):
                raise InputError("a value is under no column, or a quote is not closed")
            inside = as_slices(_disc(cells, volume_shape(series)), series)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        name = " ".join(cells.get("name", f"line {line}").split())
        regions[name] = regions.get(name, False) | inside
    if not regions or table.ends_in_quotes:
        raise InputError(f"{path} lists no region, or has a quote that is not closed")
    return regions


def read_regions(
    reference: str, series: Series
) -> tuple[HostArray | dict[str, HostArray], str | None]:
    """Labels or values as (slices, *grid), or masks of that shape by name. And any warning."""
    path = Path(reference)
    if path.suffix.lower() not in TEXT_SUFFIXES:
        return read_volume(reference, series)
    with reading(path):
        if table := table_in(read_text(path), path, "radius", _column, ",;\t| "):
            return _discs(table, path, series), None
        try:
            return on_grid_of(read_columns(path).values, series, reference, slices_first=True), None
        except InputError as error:
            raise InputError(
                f"{error}. A table of regions has the columns name, x, y and radius"
            ) from None
