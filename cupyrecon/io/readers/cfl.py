"""BART's .cfl and .hdr pair: complex64 in column-major order."""

import math
import re
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.text import read_text

DIMENSIONS = 16
DIMENSION_OF = {
    "x": 0,
    "y": 1,
    "z": 2,
    "coil": 3,
    "map": 4,
    "echo": 5,
    "coefficient": 6,
    "frame": 10,
    "set": 11,
    "slice": 13,
    "average": 14,
}


def pair_of(path: Path) -> tuple[Path, Path]:
    """The .cfl and .hdr files, for a name with either suffix or none."""
    stem = path.with_suffix("") if path.suffix.lower() in (".cfl", ".hdr") else path

    def find(suffix: str) -> Path:
        spellings = [Path(f"{stem}{s}") for s in (suffix, suffix.upper(), suffix.title())]
        return (
            path
            if path.suffix.lower() == suffix
            else next(filter(Path.exists, spellings), spellings[0])
        )

    return find(".cfl"), find(".hdr")


def _shape(header: Path) -> tuple[int, ...]:
    text = read_text(header, only_ascii_matters=True)
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    titled = [
        i for i, line in enumerate(lines) if re.fullmatch(r"#\s*dimensions", line, re.IGNORECASE)
    ]
    first = next((line for line in lines[titled[0] if titled else 0 :] if line[0] != "#"), "")
    if not re.fullmatch(r"0*[1-9][0-9]{0,17}(\s+0*[1-9][0-9]{0,17})*", first):
        raise InputError(
            f"{header} must list positive sizes under '# Dimensions', not {first[:60]!r}"
        )
    shape = tuple(map(int, first.split()))
    if math.prod(shape[DIMENSIONS:]) > 1:
        raise InputError(f"{header} uses more than {DIMENSIONS} dimensions")
    return (shape + (1,) * DIMENSIONS)[:DIMENSIONS]


def read_cfl(path: Path) -> HostArray:
    """A read-only view of the file, with 16 dimensions."""
    data, header = pair_of(path)
    shape = _shape(header)
    if not data.is_file():
        raise InputError(f"cannot read {data}: there is no such file")
    if (size := data.stat().st_size) != (claimed := 8 * math.prod(shape)):
        cause = (
            "It is truncated, or has the wrong header"
            if size < claimed
            else "It has the wrong header"
        )
        raise InputError(
            f"{data} holds {size} bytes, but {header.name} describes {claimed}. {cause}"
        )
    return np.asarray(np.memmap(data, "<c8", "r", shape=shape, order="F"))
