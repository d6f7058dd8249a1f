"""An ordinary gzip file of one member, compressed in pieces on all threads."""

import io
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from cupyrecon.resources import usable_threads

_PIECE_BYTES = 1 << 19
_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"  # deflate, with no name and no time
_LAST_BLOCK = b"\x03\x00"  # an empty one


def _deflated(piece: bytes) -> bytes:
    """It ends on a whole byte, so that pieces can follow one another.

    Noisy floating-point values never repeat, so only runs are looked for. That is three times as
    fast as zlib's lowest level, and an image comes out no larger.
    """
    compressor = zlib.compressobj(wbits=-zlib.MAX_WBITS, memLevel=9, strategy=zlib.Z_RLE)
    return compressor.compress(piece) + compressor.flush(zlib.Z_SYNC_FLUSH)


class _Pieces(io.RawIOBase):
    def __init__(self, file: BinaryIO, pool: ThreadPoolExecutor, most_pending: int) -> None:
        self._file, self._pool, self._most_pending = file, pool, most_pending
        self._pending: deque[Future[bytes]] = deque()
        self._checksum = self._length = 0

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        piece = bytes(content[:_PIECE_BYTES])
        self._checksum, self._length = zlib.crc32(piece, self._checksum), self._length + len(piece)
        self._pending.append(self._pool.submit(_deflated, piece))
        if len(self._pending) > self._most_pending:
            self._file.write(self._pending.popleft().result())
        return len(piece)

    def finish(self) -> None:
        self._file.writelines(piece.result() for piece in self._pending)
        self._file.write(_LAST_BLOCK + struct.pack("<II", self._checksum, self._length % 2**32))


@contextmanager
def gzip_writer(path: Path) -> Iterator[BinaryIO]:
    threads = usable_threads()
    with path.open("wb") as file, ThreadPoolExecutor(threads, "cupyrecon-gzip") as pool:
        file.write(_HEADER)
        pieces = _Pieces(file, pool, most_pending=2 * threads)
        with io.BufferedWriter(pieces, _PIECE_BYTES) as stream:
            yield stream
        pieces.finish()
