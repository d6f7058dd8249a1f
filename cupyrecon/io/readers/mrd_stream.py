"""MRD message streams of version 1: a 16-bit id, then the message, and so on."""

import functools
import mmap
import struct
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers.ismrmrd_header import read_header
from cupyrecon.io.readers.ismrmrd_records import ACQUISITION_HEAD, IMAGE_HEAD, readout_table
from cupyrecon.io.readers.readouts import Header, RawFile
from cupyrecon.io.readers.waveforms import Piece, Recording, recordings_of

_CONFIG_FILE, _CONFIG_TEXT, _HEADER, _CLOSE, _TEXT = range(1, 6)
_ACQUISITION, _IMAGE, _WAVEFORM, _ARRAY = 1008, 1022, 1026, 1030
_CONFIG_FILE_BYTES = 1024
# The time stamp, samples, channels, microseconds between samples, and id.
_WAVEFORM_HEAD = struct.Struct("<24xIHHfH2x")
_ITEM_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by the code of a data type
# From an acquisition's header: its samples, active channels and trajectory's dimensions.
_SIZES = struct.Struct("<34xH2xH136xH")


def starts_a_stream(start: bytes) -> bool:
    """Whether these first bytes of a file are a stream's configuration, header or readout."""
    message = int.from_bytes(start[:2], "little")
    if message in (_CONFIG_TEXT, _HEADER, _TEXT):
        return (
            start[6:].lstrip(b"\xef\xbb\xbf \t\r\n")[:1].isalnum()
            or b"<" in start[6:]
            or b"{" in start[6:]
        )
    return message in (_CONFIG_FILE, _ACQUISITION)


def _item_bytes(code: int) -> int:
    if code not in _ITEM_BYTES:
        raise InputError(f"the stream has an image or array of the unknown data type {code}")
    return _ITEM_BYTES[code]


def _length(content: mmap.mmap, message: int, at: int) -> int:
    """Of the message that starts `at` this byte."""
    if message == _ACQUISITION:
        samples, coils, components = _SIZES.unpack_from(content, at)
        return int(ACQUISITION_HEAD.itemsize + samples * (4 * components + 8 * coils))
    if message in (_CONFIG_TEXT, _HEADER, _TEXT):
        return 4 + int(struct.unpack_from("<I", content, at)[0])
    if message == _CONFIG_FILE:
        return _CONFIG_FILE_BYTES
    if message == _WAVEFORM:
        samples, channels = _WAVEFORM_HEAD.unpack_from(content, at)[1:3]
        return int(_WAVEFORM_HEAD.size + 4 * samples * channels)
    if message == _IMAGE:
        code, x, y, z, channels = struct.unpack_from("<2xH12x3H12xH", content, at)
        attributes = struct.unpack_from("<Q", content, at + IMAGE_HEAD.itemsize)[0]
        return int(IMAGE_HEAD.itemsize + 8 + attributes + x * y * z * channels * _item_bytes(code))
    if message == _ARRAY:
        code, _, ndim = struct.unpack_from("<3H", content, at)
        sizes = struct.unpack_from(f"<{min(ndim, 32)}Q", content, at + 6)
        return int(6 + 8 * ndim + np.prod(sizes, dtype=object) * _item_bytes(code))
    raise InputError(f"the stream has a message of the unknown kind {message}, at byte {at - 2}")


def _survey(content: mmap.mmap) -> tuple[Header, dict[int, list[int]], bool]:
    """The header, where each acquisition and waveform starts, and whether the stream was closed."""
    header, at = Header([]), 0
    starts: dict[int, list[int]] = {_ACQUISITION: [], _WAVEFORM: []}
    while at < len(content):
        try:
            if (message := struct.unpack_from("<H", content, at)[0]) == _CLOSE:
                return header, starts, True
            end = at + 2 + _length(content, message, at + 2)
        except struct.error:
            end = len(content) + 1
        if end > len(content):
            raise InputError(f"the stream is truncated, within the message at byte {at}")
        if message == _HEADER:
            header = read_header(content[at + 6 : end])
        elif message in starts:
            starts[message].append(at + 2)
        at = end
    return header, starts, False


def _recordings(path: Path, starts: list[int]) -> list[Recording]:
    pieces = []
    with path.open("rb") as file:
        for at in starts:
            file.seek(at)
            head = _WAVEFORM_HEAD.unpack(file.read(_WAVEFORM_HEAD.size))
            stamp, samples, channels, microseconds, number = head
            values = np.frombuffer(file.read(4 * samples * channels), "<u4")
            pieces.append(Piece(number, stamp, microseconds, values.reshape(channels, samples)))
    return recordings_of(pieces)


def open_mrd_stream(path: Path) -> RawFile:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        header, places, closed = _survey(content)
        starts = places[_ACQUISITION]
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

    recordings = functools.partial(_recordings, path, places[_WAVEFORM])
    raw = RawFile("mrd stream", header, table, fetch, recordings=recordings)
    if closed:
        return raw
    return raw.warned(
        "the stream has no closing message, so the file may be incomplete, and its last frames"
        " missing"
    )
