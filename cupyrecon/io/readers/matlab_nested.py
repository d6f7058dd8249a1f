"""The arrays inside the structs and cells of MATLAB files before v7.3.

SciPy builds a whole variable at once, at any size and depth that the file claims. So these are
listed here without being kept, and only the array that is wanted is read.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.readers.nesting import require_within_limits
from cupyrecon.resources import require_memory

_FILE_HEADER_BYTES, _BLOCK_BYTES, _MOST_NAME_BYTES = 128, 1 << 20, 1 << 20
_MATRIX, _COMPRESSED = 14, 15  # types of element
_NUMBERS = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)  # classes of matrix
_IS_COMPLEX = 0x800


class _Variable:
    """The bytes of one variable, unpacked as they are read."""

    def __init__(self, file: IO[bytes], order: str) -> None:
        self.order, self.start, self.position = order, file.tell(), 0
        self._file, self._unpacker = file, None
        kind, self.stored_bytes = struct.unpack(f"{order}II", self.read(8))
        if kind == _COMPRESSED:
            self._unpacker = zlib.decompressobj()
        else:
            file.seek(self.start)
        self.position = 0

    def _next(self, most: int) -> bytes:
        if self._unpacker is None:
            return self._file.read(most)
        while True:
            packed = self._unpacker.unconsumed_tail or self._file.read(_BLOCK_BYTES >> 6)
            block = self._unpacker.decompress(packed, most)
            if block or not packed or self._unpacker.eof:
                return block

    def _blocks(self, count: int) -> Iterator[bytes]:
        end = self.position + count
        while self.position < end:
            if not (block := self._next(min(end - self.position, _BLOCK_BYTES))):
                raise InputError("it is truncated: a struct or cell ends before its stated length")
            self.position += len(block)
            yield block

    def read(self, count: int) -> bytes:
        return b"".join(self._blocks(count))

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise InputError("a struct or cell holds more than its stated length")
        for _ in self._blocks(position - self.position):
            pass

    def element(self, most_bytes: int) -> HostArray:
        """The next element's numbers. Text comes as bytes."""
        tag = self.read(8)
        kind, count = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # a short one lies within its tag
            kind, content = kind & 0xFFFF, tag[4:][: kind >> 16]
        elif count > most_bytes:
            raise InputError(f"a struct or cell has an entry of {count} bytes, which cannot be")
        else:
            content = self.read(count)
            self.read(-count % 8)
        dtype = np.dtype(self.order + _NUMBERS.get(kind, "B"))
        return np.frombuffer(content, dtype, len(content) // dtype.itemsize)


@dataclass(frozen=True)
class NestedArray:
    """Where an array's numbers lie."""

    path: Path
    order: str  # of bytes
    variable_start: int
    position: int
    shape: Shape
    is_complex: bool

    def read(self) -> HostArray:
        count = math.prod(self.shape)
        require_memory(32 * count, "reading the array")
        with self.path.open("rb") as file:
            file.seek(self.variable_start)
            variable = _Variable(file, self.order)
            variable.skip_to(self.position)
            parts = [variable.element(8 * count) for _ in range(1 + self.is_complex)]
        if any(len(part) != count for part in parts):
            raise InputError(f"an array claims the shape {self.shape}, but holds {len(parts[0])}")
        values = parts[0] + np.complex64(1j) * parts[1] if self.is_complex else parts[0]
        return values.reshape(self.shape, order="F")


def _text(letters: HostArray) -> str:
    return letters.tobytes().partition(b"\0")[0].decode("latin-1")


class _Listing:
    def __init__(self, path: Path) -> None:
        self.path, self.members = path, 0
        self.found: dict[str, NestedArray] = {}

    def visit(self, variable: _Variable, name: str, depth: int) -> None:
        """List the next matrix. Only one inside another is read to its end."""
        self.members += 1
        require_within_limits(depth, self.members)
        kind, length = struct.unpack(f"{variable.order}II", variable.read(8))
        end = variable.position + length
        if kind == _MATRIX and length:
            self._visit_content(variable, name, depth)
        if depth:
            variable.skip_to(end)

    def _visit_content(self, variable: _Variable, name: str, depth: int) -> None:
        flags = int(variable.element(8)[:1].sum())
        if (kind := flags & 0xFF) not in (_CELL, _STRUCT, *_NUMERIC):
            return
        shape = tuple(abs(int(n)) for n in variable.element(4 * 32))
        own_name = _text(variable.element(_MOST_NAME_BYTES))
        name, count = name or own_name, math.prod(shape)
        if kind in _NUMERIC:
            if depth and count:
                place = (self.path, variable.order, variable.start, variable.position)
                self.found[name] = NestedArray(*place, shape, bool(flags & _IS_COMPLEX))
            return
        require_within_limits(depth, count)
        if kind == _CELL:
            for number in range(1, count + 1):
                self.visit(variable, f"{name}{{{number}}}", depth + 1)
            return
        width = max(1, int(variable.element(4)[:1].sum()))
        letters = variable.element(_MOST_NAME_BYTES)
        fields = [_text(letters[at : at + width]) for at in range(0, len(letters), width)]
        for number in range(1, count + 1) if fields else ():
            for field in fields:
                self.visit(variable, f"{name}{f'({number})' * (count > 1)}.{field}", depth + 1)


def nested_arrays(path: Path) -> dict[str, NestedArray]:
    """By their names in MATLAB: `param.y`, `ksp{2}`, `scans(2).y`."""
    listing, size = _Listing(path), path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(_FILE_HEADER_BYTES).endswith(b"IM") else ">"
        while file.tell() + 8 <= size:
            variable = _Variable(file, order)
            try:
                listing.visit(variable, "", 0)
            except zlib.error as error:
                raise InputError(f"a struct or cell cannot be unpacked: {error}") from None
            file.seek(variable.start + 8 + variable.stored_bytes)
    return listing.found
