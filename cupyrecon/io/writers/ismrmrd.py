"""ISMRMRD output: complex images or real maps in /dataset/image_0, by part and frame."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers.ismrmrd_records import IMAGE_HEAD
from cupyrecon.io.writers.series import Series
from cupyrecon.io.writers.timing import BIDS_NAMES, timing_of
from cupyrecon.mri.placement import SETTINGS, number_in

_COMPLEX_CODES, _REAL_CODES = (7, 5), (5, 3)  # the format's, for the data's and the image's type
_SEQUENCE = {
    "RepetitionTime": "TR",
    "EchoTime": "TE",
    "InversionTime": "TI",
    "FlipAngle": "flipAngle_deg",
}
_PAIR = np.dtype([("real", "<f4"), ("imag", "<f4")])
_MOST = np.iinfo(np.uint16).max
_HERTZ_PER_TESLA = 42_577_478


def _add(parent: Element, path: str, value: object = None) -> Element:
    for name in path.split("/"):
        found = parent.find(name)
        parent = SubElement(parent, name) if found is None else found
    parent.text = None if value is None else str(value)
    return parent


def _xml(series: Series, matrix: HostArray, fov: HostArray) -> bytes:
    """What the schema requires, and nothing about the patient."""
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    tesla = number_in(series.first.protocol, "MagneticFieldStrength")
    _add(root, "experimentalConditions/H1resonanceFrequency_Hz", round(tesla * _HERTZ_PER_TESLA))
    for space in ("encodedSpace", "reconSpace"):
        for name, values in (("matrixSize", matrix), ("fieldOfView_mm", fov)):
            for axis, value in zip("xyz", values.tolist(), strict=True):
                _add(root, f"encoding/{space}/{name}/{axis}", value)
    _add(root, "encoding/encodingLimits")
    _add(root, "encoding/trajectory", "other")
    timing = timing_of(series)
    for keyword, name in _SEQUENCE.items():
        for value in np.atleast_1d(timing.get(BIDS_NAMES[keyword], [])):
            SubElement(
                _add(root, "sequenceParameters"), name
            ).text = f"{value / SETTINGS[keyword]:.9g}"
    for number, speed in enumerate(series.first.venc):
        own = SubElement(_add(root, "userParameters"), "userParameterDouble")
        _add(own, "name", f"VENC_{number}")
        _add(own, "value", f"{100 * speed:.9g}")
    return bytes(tostring(root, "utf-8", xml_declaration=True))


def image_facts(series: Series) -> Iterator[dict[str, Any]]:
    """Each image's own settings, in ms and degrees; and a map's name and unit."""
    for _, placement in sorted(series.placements.items()):
        settings = placement.settings(series.frames)
        for frame in range(series.frames):
            facts = {
                k: f"{settings[k][frame] / u:.9g}" for k, u in SETTINGS.items() if k in settings
            }
            yield facts | dict(zip(("ImageComments", "Units"), series.quantity or (), strict=False))


def _attributes(facts: dict[str, Any]) -> bytes:
    root = Element("ismrmrdMeta")
    for name, value in facts.items():
        _add(meta := SubElement(root, "meta"), "name", name)
        _add(meta, "value", value)
    return bytes(tostring(root)) if facts else b""


def _matrix_and_field(series: Series) -> tuple[HostArray, HostArray]:
    if max(series.shape) > _MOST:
        raise InputError(f"ISMRMRD counts to {_MOST} along each axis. Write .npy or .cfl instead")
    matrix = np.array((*series.grid, 1)[:3])
    return matrix, matrix * np.array(series.first.voxel_size or (1.0, 1.0, 1.0))


def stored_runs(series: Series) -> Iterator[HostArray]:
    """A few images at a time, by part and frame: (images, channels, z, y, x)."""
    matrix = (*series.grid, 1)[:3]
    for run in (run for key in sorted(series.parts) for run in series.runs(key)):
        yield run.reshape(len(run), 1, *matrix).transpose(0, 1, 4, 3, 2)


def image_heads(series: Series) -> HostArray:
    """By part and frame. Time stamps are in ms, from the first frame or from the R wave."""
    matrix, fov = _matrix_and_field(series)
    heads = np.zeros((len(series.placements), series.frames), IMAGE_HEAD)
    heads["version"], heads["channels"] = 1, 1
    heads["data_type"], heads["image_type"] = _REAL_CODES if series.quantity else _COMPLEX_CODES
    heads["matrix_size"], heads["field_of_view"] = matrix, fov
    heads["image_index"] = (np.arange(heads.size).reshape(heads.shape) + 1) % (_MOST + 1)
    frames = np.arange(heads.shape[1])
    for own, (key, placement) in zip(heads, sorted(series.placements.items()), strict=True):
        own["set"], own["contrast"], own["slice"] = key
        own["position"] = (series.affine(key) @ [*matrix // 2, 1])[:3]
        if placement.directions:
            own["read_dir"], own["phase_dir"], own["slice_dir"] = placement.directions
        seconds = placement.frame_times(len(frames))
        if placement.trigger_seconds is None:
            own["repetition"], own["acquisition_time_stamp"] = frames, np.rint(1000 * seconds)
        else:
            own["phase"] = frames
            own["physiology_time_stamp"][:, 0] = np.rint(
                1000 * (seconds + placement.trigger_seconds)
            )
    return heads.ravel()


class _UnfailingFile(io.FileIO):
    """It keeps a failed write from HDF5, which cannot close the file after one, and crashes."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *error: Any) -> None:
        self.close()
        if self.failure:
            raise self.failure


def write_ismrmrd(path: Path, series: Series) -> None:
    import h5py

    matrix, fov = _matrix_and_field(series)
    heads, attributes = image_heads(series), list(map(_attributes, image_facts(series)))
    heads["attribute_string_len"] = list(map(len, attributes))
    dtype, stored = ("<f4", "<f4") if series.quantity else ("<c8", _PAIR)
    with _UnfailingFile(path, "w+") as stream, h5py.File(stream, "w") as file:
        text = h5py.string_dtype("ascii")
        file.create_dataset("dataset/xml", data=[_xml(series, matrix, fov)], dtype=text)
        group = file.create_group("dataset/image_0")
        group.create_dataset("header", data=heads, maxshape=(None,))
        group.create_dataset("attributes", data=attributes, dtype=text, maxshape=(None,))
        shape = (1, *matrix[::-1])  # channels, z, y, x
        data = group.create_dataset(
            "data", (len(heads), *shape), stored, maxshape=(None, *shape), chunks=(1, *shape)
        )
        written = 0
        for run in stored_runs(series):
            if stream.failure:
                break
            data[written : written + len(run)] = np.ascontiguousarray(run, dtype).view(stored)
            written += len(run)
