"""ISMRMRD files, read in bulk."""

from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers import hdf5
from cupyrecon.io.readers.ismrmrd_header import read_header
from cupyrecon.io.readers.readouts import CALIBRATION, IMAGE, NOISE, READOUT, Header, RawFile
from cupyrecon.resources import require_memory

_NOT_IMAGE_FLAGS = (19, 23, 24, 26, 27, 28, 29, 30, 31)
_KEPT_BYTES = 256 << 20  # a file up to this size is read just once, and held
_BLOCK_BYTES = 64 << 20
_HEAD_FIELDS = {
    "samples": "number_of_samples",
    "coils": "active_channels",
    "centre": "center_sample",
    "discard_pre": "discard_pre",
    "discard_post": "discard_post",
    "space": "encoding_space_ref",
    "ticks": "acquisition_time_stamp",
    "position": "position",
}
_INDEX_FIELDS = {
    "line": "kspace_encode_step_1",
    "partition": "kspace_encode_step_2",
    "slice": "slice",
    "echo": "contrast",
    "set": "set",
    "phase": "phase",
    "repetition": "repetition",
}


def group_of(file: Any) -> str | None:
    """The group that holds the readouts. It is usually, but not always, named "dataset"."""
    for name in ["dataset", *file]:
        dtype = getattr(hdf5.member(file, f"{name}/data"), "dtype", None)
        if dtype is not None and "head" in (dtype.names or ()):
            return str(name)
    return None


def _table(heads: HostArray) -> HostArray:
    def flagged(*flags: int) -> HostArray:
        found: HostArray = heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0
        return found

    table = np.zeros(len(heads), READOUT)
    for name, stored in _HEAD_FIELDS.items():
        table[name] = heads[stored]
    for name, stored in _INDEX_FIELDS.items():
        table[name] = heads["idx"][stored]
    table["pulse_ticks"], table["reversed"] = heads["physiology_time_stamp"][:, 0], flagged(22)
    table["directions"] = np.stack([heads[f"{axis}_dir"] for axis in ("read", "phase", "slice")], 1)
    kinds = IMAGE * (~flagged(20) | flagged(21)) + CALIBRATION * flagged(20, 21)
    table["kind"] = np.where(flagged(*_NOT_IMAGE_FLAGS), NOISE * flagged(19), kinds)
    return table


def _unpacked(records: HostArray) -> tuple[HostArray, HostArray]:
    head = records["head"][0]
    coils, samples = int(head["active_channels"]), int(head["number_of_samples"])
    lengths = {"data": 2 * coils * samples, "traj": int(head["trajectory_dimensions"]) * samples}
    for name, claimed in lengths.items():
        if held := set(map(len, records[name])) - {claimed}:
            raise InputError(
                f"a readout's header describes {claimed} {name} values, but it holds {held.pop()}"
            )
    data, traj = (np.concatenate(records[name], dtype=np.float32) for name in lengths)
    return data.view(np.complex64).reshape(len(records), coils, samples), traj.reshape(
        len(records), samples, -1
    )


def open_ismrmrd(path: Path, group: str) -> RawFile:
    size = path.stat().st_size
    with hdf5.open_hdf5(path) as file:
        xml, dataset = hdf5.member(file, f"{group}/xml"), hdf5.member(file, f"{group}/data")
        header = Header([]) if xml is None else read_header(hdf5.read_string(xml))
        count = dataset.size
        if dataset.ndim != 1 or not 0 < count <= size:
            raise InputError(
                f"its header claims {count} readouts, which a file of {size} bytes cannot hold"
            )
        require_memory(
            count * 2 * READOUT.itemsize + min(size, _KEPT_BYTES), "reading the readouts"
        )
        kept = dataset[:] if size <= _KEPT_BYTES else None
        # Whole records, in blocks: HDF5 reads the samples even when only headers are asked for.
        block = max(1, count * _BLOCK_BYTES // size)
        heads = (
            [kept["head"]]
            if kept is not None
            else (dataset[i : i + block]["head"] for i in range(0, count, block))
        )
        table = np.concatenate([_table(some) for some in heads])

    def fetch(rows: HostArray) -> tuple[HostArray, HostArray]:
        if kept is not None:
            return _unpacked(kept[rows])
        import h5py

        with hdf5.open_hdf5(path) as file:
            dataset = hdf5.member(file, f"{group}/data")
            records, chosen = np.empty(len(rows), dataset.dtype), dataset.id.get_space()
            chosen.select_elements(rows[:, None].astype(np.uint64))
            dataset.id.read(h5py.h5s.create_simple((len(rows),)), chosen, records)
        return _unpacked(records)

    return RawFile("ismrmrd", header, table, fetch)
