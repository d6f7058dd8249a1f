"""MRD streams of version 2, through mrd-python. They are read whole."""

import enum
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers.ismrmrd_header import header_of
from cupyrecon.io.readers.ismrmrd_records import ACQUISITION_HEAD, readout_table
from cupyrecon.io.readers.readouts import RawFile
from cupyrecon.io.readers.waveforms import Piece, recordings_of
from cupyrecon.resources import require_memory

SIGNATURE = b"yardl"


def _add_as_xml(parent: Element, name: str, value: Any) -> None:
    """The header has version 1's elements, so that version's reader serves it."""
    if isinstance(value, list):
        for item in value:
            _add_as_xml(parent, name, item)
    elif isinstance(value, enum.Enum):
        SubElement(parent, name).text = value.name
    elif hasattr(value, "__dict__"):
        node = SubElement(parent, name)
        for field, own in vars(value).items():
            _add_as_xml(node, field, own)
    elif value is not None:
        SubElement(parent, name).text = str(value)


def _fill(record: Any, source: Any) -> None:
    """Copy the fields of `source` that version 1's `record` has too."""
    for name, value in vars(source).items():
        if name == "idx":
            _fill(record[name], value)
        elif name in record.dtype.names and isinstance(value, list | np.ndarray):
            record[name][: len(value)] = value[: len(record[name])]
        elif name in record.dtype.names and value is not None:
            record[name] = value


def _limit_reads(stream: Any, size: int) -> None:
    """The library sets aside as many bytes as a length in the file claims, before it reads them."""
    for name in ("read_view", "read_bytearray"):

        def read(count: int, unchecked: Any = getattr(stream, name)) -> Any:  # noqa: B008
            if not 0 <= count <= size:
                raise EOFError
            return unchecked(count)

        setattr(stream, name, read)


def _read_whole(path: Path) -> tuple[Any, list[Any], list[Any]]:
    """The header, readouts and waveforms."""
    import mrd

    size = path.stat().st_size
    require_memory(2 * size, "reading the stream")
    with path.open("rb") as file:
        try:
            if min(file.read(len(SIGNATURE) + 7)[-3:]) >= 0x80:  # the schema's length runs on
                raise RuntimeError
            file.seek(0)
            reader = mrd.BinaryMrdReader(file)
        except (RuntimeError, EOFError, UnicodeError):
            raise InputError(
                "this MRD 2 stream has another schema than the installed mrd-python reads. Install"
                " the version of mrd-python that wrote it"
            ) from None
        _limit_reads(reader._stream, size)
        header, items = reader.read_header(), reader.read_data()
        wanted = [i.value for i in items if isinstance(i.value, mrd.Acquisition | mrd.Waveform)]
    readouts = [item for item in wanted if isinstance(item, mrd.Acquisition)]
    return header, readouts, [item for item in wanted if isinstance(item, mrd.Waveform)]


def open_mrd2(path: Path) -> RawFile:
    header, readouts, waveforms = _read_whole(path)
    root, heads = Element("root"), np.zeros(len(readouts), ACQUISITION_HEAD)
    for name, value in vars(header).items() if header else ():
        _add_as_xml(root, name, value)
    for head, readout in zip(heads, readouts, strict=True):
        _fill(head, readout.head)
        head["active_channels"], head["number_of_samples"] = readout.data.shape
        head["trajectory_dimensions"] = len(readout.trajectory) if readout.trajectory.size else 0

    def fetch(rows: HostArray) -> tuple[HostArray, HostArray]:
        data = np.stack([readouts[row].data for row in rows])
        traj = np.stack([readouts[row].trajectory.T for row in rows])
        return data, traj if traj.size else np.empty((len(rows), data.shape[2], 0))

    pieces = [Piece(w.waveform_id, w.time_stamp, w.sample_time_us, w.data) for w in waveforms]
    table = readout_table(heads)
    return RawFile("mrd 2", header_of(root), table, fetch, recordings=lambda: recordings_of(pieces))
