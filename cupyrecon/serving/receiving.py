"""A client's stream, copied to a file message by message.

The `ismrmrd` package would allocate whatever size a message claims, and take each readout apart.
Here sizes are checked first, and the file is then read as `recon` reads it.
"""

import io
import socket
import time
from collections.abc import Iterator
from typing import Any, BinaryIO

from cupyrecon.errors import InputError
from cupyrecon.io.readers import mrd_messages as mrd
from cupyrecon.resources import format_bytes
from cupyrecon.serving.limits import TEXT_BYTES, Limits

_PIECE_BYTES = 1 << 20
_TEXTS = (mrd.CONFIG_FILE, mrd.CONFIG_TEXT, mrd.TEXT)


class BrokenStreamError(InputError):
    """The client stalled, left or went past a limit. The message holds nothing that it sent."""


class _UntilDeadline(io.RawIOBase):
    """A client that sends a byte now and then must not outlast the limit."""

    def __init__(self, client: socket.socket) -> None:
        self._client, self.deadline = client, 0.0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self._client.settimeout(left)
        return self._client.recv_into(buffer)


class Receiver:
    def __init__(self, client: socket.socket, file: BinaryIO, limits: Limits) -> None:
        self._file, self._limits = file, limits
        self._client = _UntilDeadline(client)
        self._stream = io.BufferedReader(self._client, _PIECE_BYTES)
        self.size = 0  # of the messages that have come whole
        self.readouts = 0
        self.first_head: bytes | None = None  # of the first readout

    def _copy(self, count: int) -> bytes:
        try:
            content = self._stream.read(count)
        except TimeoutError:
            seconds = self._limits.idle_seconds
            raise BrokenStreamError(
                f"no whole message came for {seconds:g} s, the limit of --idle-seconds"
            ) from None
        except OSError:
            content = b""
        if len(content) < count:
            raise BrokenStreamError("the stream ended before its closing message")
        self._file.write(content)
        return content

    def _require_room(self, kind: int, length: int) -> None:
        most_message, most_scan = self._limits.max_message_mib, self._limits.max_scan_gib
        bounds = [
            (length, most_message * 2**20, "a message", "--max-message-mib"),
            (length * (kind in (*_TEXTS, mrd.HEADER)), TEXT_BYTES, "a text", "the server"),
            (self._file.tell() + length, most_scan * 2**30, "the scan", "--max-scan-gib"),
        ]
        for size, most, what, whose in bounds:
            if size > most:
                raise BrokenStreamError(
                    f"{what} has more than {format_bytes(most)}, the limit of {whose}"
                )

    def _copy_message(self) -> tuple[int, bytes]:
        """Its kind; and its text, or else its head."""
        self._client.deadline = time.monotonic() + self._limits.idle_seconds
        kind, head = int.from_bytes(self._copy(2), "little"), bytearray()

        def read_head(count: int) -> bytes:
            head.extend(content := self._copy(count))
            return content

        try:
            length = mrd.body_length(kind, read_head, self.size)
        except InputError as error:
            raise BrokenStreamError(str(error)) from None
        self._require_room(kind, length)
        if kind in _TEXTS:
            return kind, self._copy(length)
        for start in range(0, length, _PIECE_BYTES):
            self._copy(min(_PIECE_BYTES, length - start))
        return kind, bytes(head)

    def texts(self) -> Iterator[tuple[int, str]]:
        """Copies up to the closing message, and yields each config and text with its kind."""
        kind = None
        while kind != mrd.CLOSE:
            kind, content = self._copy_message()
            self.size = self._file.tell()
            if kind == mrd.ACQUISITION:
                self.readouts, self.first_head = self.readouts + 1, self.first_head or content
            elif kind in _TEXTS:
                yield kind, content.partition(b"\0")[0].decode(errors="replace")
