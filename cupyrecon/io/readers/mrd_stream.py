"""Files that hold an MRD message stream of version 1."""

import functools
import mmap
import os
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers import mrd_messages as mrd
from cupyrecon.io.readers.ismrmrd_header import read_header
from cupyrecon.io.readers.ismrmrd_records import ACQUISITION_HEAD, readout_table
from cupyrecon.io.readers.readouts import Header, RawFile
from cupyrecon.io.readers.waveforms import Piece, Recording, recordings_of


def starts_a_stream(start: bytes, *, is_named_so: bool) -> bool:
    """Whether these first bytes of a file are a stream's configuration, header or readout. If it
    `is_named_so`, any message will do."""
    kind = int.from_bytes(start[:2], "little")
    if is_named_so:
        return kind in mrd.KINDS
    if kind in (mrd.CONFIG_TEXT, mrd.HEADER, mrd.TEXT):
        return (
            start[6:].lstrip(b"\xef\xbb\xbf \t\r\n")[:1].isalnum()
            or b"<" in start[6:]
            or b"{" in start[6:]
        )
    return kind in (mrd.CONFIG_FILE, mrd.ACQUISITION)


def _survey(content: mmap.mmap) -> tuple[Header, dict[int, list[int]], bool]:
    """The header, where each acquisition and waveform starts, and whether the stream was closed."""
    header = Header([])
    starts: dict[int, list[int]] = {mrd.ACQUISITION: [], mrd.WAVEFORM: []}

    def require(count: int) -> int:
        if content.tell() + count > len(content):
            raise InputError(f"the stream is truncated, within the message at byte {at}")
        return count

    def read(count: int) -> bytes:
        return content.read(require(count))

    while (at := content.tell()) < len(content):
        if (kind := int.from_bytes(read(2), "little")) == mrd.CLOSE:
            return header, starts, True
        length = mrd.body_length(kind, read, at)
        if kind == mrd.HEADER:
            header = read_header(read(length))
        else:
            content.seek(require(length), os.SEEK_CUR)
        if kind in starts:
            starts[kind].append(at + 2)
    return header, starts, False


def _recordings(path: Path, starts: list[int]) -> list[Recording]:
    pieces = []
    with path.open("rb") as file:
        for at in starts:
            file.seek(at)
            head = mrd.WAVEFORM_HEAD.unpack(file.read(mrd.WAVEFORM_HEAD.size))
            stamp, samples, channels, microseconds, number = head
            values = np.frombuffer(file.read(4 * samples * channels), "<u4")
            pieces.append(Piece(number, stamp, microseconds, values.reshape(channels, samples)))
    return recordings_of(pieces)


def open_mrd_stream(path: Path) -> RawFile:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        header, places, closed = _survey(content)
        starts = places[mrd.ACQUISITION]
        heads = b"".join(content[at : at + ACQUISITION_HEAD.itemsize] for at in starts)
    table = readout_table(np.frombuffer(heads, ACQUISITION_HEAD))

    def fetch(rows: HostArray) -> tuple[HostArray, HostArray]:
        samples, coils, ndim = (int(table[k][rows[0]]) for k in ("samples", "coils", "components"))
        values = np.empty((len(rows), samples * (ndim + 2 * coils)), "<f4")
        with path.open("rb", buffering=0) as file:
            for row, own in zip(rows, values, strict=True):
                file.seek(starts[row] + ACQUISITION_HEAD.itemsize)
                file.readinto(own.data)
        traj, data = (part.copy() for part in np.split(values, [samples * ndim], axis=1))
        return (
            data.view("<c8").reshape(len(rows), coils, samples),
            traj.reshape(len(rows), samples, ndim),
        )

    recordings = functools.partial(_recordings, path, places[mrd.WAVEFORM])
    raw = RawFile("mrd stream", header, table, fetch, recordings=recordings)
    if closed:
        return raw
    return raw.warned(
        "the stream has no closing message, so the file may be incomplete, and its last frames"
        " missing"
    )
