"""Siemens twix (.dat) files, through twixtools."""

import io
import struct
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers.readouts import (
    CALIBRATION,
    IMAGE,
    NOISE,
    READOUT,
    Header,
    Multiband,
    RawFile,
    Space,
)
from cupyrecon.io.readers.waveforms import Recording
from cupyrecon.mri.physiology import BELT, ECG, PULSE

_READOUT_OVERSAMPLING = 2
_INTEGRATED = 2  # the reference scan's mode, where it is part of the image's
_NO_INVERSION = 4  # the protocol keeps an inversion time even then
_SCAN_HEADER_BYTES = 128  # the shorter of the two versions'
_COUNTERS = {
    "line": "Lin",
    "partition": "Par",
    "slice": "Sli",
    "echo": "Eco",
    "set": "Set",
    "phase": "Phs",
    "repetition": "Rep",
    "average": "Ave",
}
_PHYSIOLOGY = {"ECG": ECG, "PUL": PULSE, "RES": BELT}  # by the start of a signal's name
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}


def _require_whole(path: Path) -> None:
    """twixtools trusts the lengths in the file, and would read on past its end."""
    size = path.stat().st_size
    first, count = np.fromfile(path, "<u4", 2) if size >= 8 else (size, 0)
    spans = [(0, int(first))]
    if first == 0 and 0 < count <= 64 and size >= 8 + 152 * int(count):  # a table of measurements
        entries = np.fromfile(path, "<u8", 19 * count, offset=8).reshape(count, 19)
        spans = [(int(start), int(length)) for start, length in entries[:, 1:3]]
    if (
        first == count == 0
        or (first and first < 32)
        or any(start + length > size for start, length in spans)
    ):
        raise InputError(
            f"it is truncated, or not a twix file: it describes more than its {size} bytes"
        )


def _refuse_epi(protocol: dict[str, Any]) -> None:
    if protocol.get("sFastImaging", {}).get("lEPIFactor", 1) > 1:
        raise InputError("this is an EPI (echo-planar) scan, which is not supported")


def _as_text(value: Any) -> str:
    """twixtools makes a float of anything that looks like a number, such as a date."""
    return value if isinstance(value, str) else str(value).removesuffix(".0")


def _velocity_encodings(protocol: dict[str, Any]) -> list[float]:
    """In m/s, from cm/s."""
    flow = protocol.get("sAngio", {}).get("sFlowArray", {})
    used = flow.get("asElm", [])[: int(flow.get("lSize", 0))]
    return [own["nVelocity"] / 100 for own in used if own and own.get("nVelocity")]


def _header(sections: dict[str, Any], first: Any) -> Header:
    protocol, config = sections["MeasYaps"], sections.get("Config", {})
    _refuse_epi(protocol)
    kspace, slab = protocol["sKSpace"], protocol["sSliceArray"]["asSlice"][0]
    is_3d, columns = int(str(kspace.get("ucDimension", 2)), 0) == 4, int(kspace["lBaseResolution"])
    fov = (slab["dReadoutFOV"], slab["dPhaseFOV"], slab["dThickness"])
    margins = (
        _READOUT_OVERSAMPLING,
        1 + kspace.get("dPhaseOversamplingForDialog", 0),
        1 + is_3d * kspace.get("dSliceOversamplingForDialog", 0),
    )
    partitions, images = (
        int(kspace[key]) if is_3d else 1 for key in ("lPartitions", "lImagesPerSlab")
    )
    space = Space(
        (_READOUT_OVERSAMPLING * columns, int(kspace["lPhaseEncodingLines"]), partitions),
        tuple(length * margin for length, margin in zip(fov, margins, strict=True)),
        (columns, round(columns * fov[1] / fov[0]), images),
        fov,
        (None, first.CenterLin, first.CenterPar if is_3d else None),
        _TRAJECTORIES.get(int(str(kspace.get("ucTrajectory", 1)), 0), "non-Cartesian"),
    )
    settings = {
        "Manufacturer": "SIEMENS",
        "MagneticFieldStrength": sections.get("Dicom", {}).get("flMagneticFieldStrength"),
        "ManufacturerModelName": sections.get("Dicom", {}).get("ManufacturersModelName"),
        "PatientPosition": config.get("PatientPosition"),
        "RepetitionTime": protocol.get("alTR", [0])[0] / 1000,
        "FlipAngle": protocol.get("adFlipAngleDegree", [0])[0],
    }
    patient = {
        "PatientName": config.get("PatientName"),
        "PatientID": config.get("PatientID"),
        "PatientBirthDate": config.get("PatientBirthDay"),
        "PatientSex": {1: "F", 2: "M", 3: "O"}.get(config.get("PatientSex")),
        "FrameOfReferenceUID": config.get("FrameOfReference"),
    }
    texts = [{k: _as_text(v) for k, v in values.items() if v} for values in (settings, patient)]
    header = Header(
        [space],
        texts[0],
        texts[1],
        [time / 1000 for time in protocol.get("alTE", []) if time],
        embedded_reference=int(str(protocol.get("sPat", {}).get("ucRefScanMode", 1)), 0)
        == _INTEGRATED,
        sequence_name=str(protocol.get("tSequenceFileName", "")),
        venc=_velocity_encodings(protocol),
        multiband=Multiband(
            max(1, int(protocol.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1)))
        ),
    )
    lists = {
        "RepetitionTime": [time / 1000 for time in protocol.get("alTR", []) if time],
        "FlipAngle": [angle for angle in protocol.get("adFlipAngleDegree", []) if angle],
    }
    if (
        int(str(protocol.get("sPrepPulses", {}).get("ucInversion", _NO_INVERSION)), 0)
        != _NO_INVERSION
    ):
        lists["InversionTime"] = [time / 1000 for time in protocol.get("alTI", []) if time]
    return header.with_lists(lists)


def _kind(block: Any) -> int:
    if block.is_flag_set("NOISEADJSCAN"):
        return NOISE
    calibrates = block.is_flag_set("PATREFSCAN") or block.is_flag_set("PATREFANDIMASCAN")
    if block.is_flag_set("PHASCOR") or block.is_flag_set("RETRO_DUMMYSCAN"):
        return 0
    return IMAGE * bool(block.is_image_scan()) + CALIBRATION * bool(calibrates)


def _table(blocks: list[Any]) -> HostArray:
    from scipy.spatial.transform import Rotation

    table, heads = np.zeros(len(blocks), READOUT), [block.mdh for block in blocks]
    table["kind"] = list(map(_kind, blocks))
    table["reversed"] = [block.is_flag_set("REFLECT") for block in blocks]
    for name, stored in _COUNTERS.items():
        table[name] = [getattr(head.Counter, stored) for head in heads]
    columns = ["samples", "coils", "centre", "discard_pre", "discard_post", "ticks", "pulse_ticks"]
    table[columns] = [
        (
            h.SamplesInScan,
            h.UsedChannels,
            h.CenterCol,
            h.CutOff.Pre,
            h.CutOff.Post,
            h.TimeStamp,
            h.PMUTimeStamp,
        )
        for h in heads
    ]
    table["user"][:, :5] = [[getattr(h.Counter, f"Id{name}") for name in "abcde"] for h in heads]
    geometry = np.array([np.frombuffer(head.SliceData, "<f4") for head in heads], float)
    table["position"], quaternions = geometry[:, :3], geometry[:, [4, 5, 6, 3]]
    turned = np.isfinite(quaternions).all(axis=1) & quaternions.any(axis=1)
    if turned.any():  # the matrix's columns are the phase, read and slice directions
        matrices = Rotation.from_quat(quaternions[turned]).as_matrix()
        table["directions"][turned] = matrices.swapaxes(1, 2)[:, [1, 0, 2]]
    return table


def _raw_file(path: Path, header: Header, blocks: list[Any]) -> RawFile:
    def fetch(rows: HostArray) -> tuple[HostArray, HostArray]:
        with path.open("rb") as stream:
            for row in rows:
                blocks[row].fid = stream  # otherwise each readout opens the file anew
            data = np.stack([blocks[row].data for row in rows])
        return data, np.empty((len(rows), data.shape[2], 0))

    return RawFile("twix", header, _table(blocks), fetch)


def _with_dwell_times(raw: RawFile, protocol: dict[str, Any]) -> RawFile:
    """The protocol has one for each echo, in ns, and counts the oversampled samples."""
    listed = [time for time in protocol.get("sRXSPEC", {}).get("alDwellTime", []) if time] or [0]
    return raw.with_columns(
        slice(None), dwell=1e-9 * np.take(listed, raw.table["echo"], mode="clip")
    )


def _measurements(path: Path, *, with_physiology: bool) -> tuple[list[Any], str]:
    """And what twixtools printed."""
    printed = io.StringIO()
    with redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import twixtools

        wanted = dict.fromkeys(("parse_pmu", "keep_syncdata"), with_physiology)
        found = twixtools.read_twix(str(path), parse_geometry=False, verbose=False, **wanted)
    return found, printed.getvalue()


def _recordings(path: Path) -> list[Recording]:
    """Those of the physiological monitoring unit. Each lead of the ECG is one."""
    try:
        unit = _measurements(path, with_physiology=True)[0][-1].get("pmu")
    except (
        KeyError,
        ValueError,
        ZeroDivisionError,
        struct.error,
    ):  # a layout that it does not know
        return []
    found = []
    for name, values in unit.signal.items() if unit else ():
        if kind := _PHYSIOLOGY.get(name[:3]):
            ticks, is_triggered = unit.timestamp[name], np.zeros(len(values), bool)
            places = np.searchsorted(ticks, unit.timestamp_trigger[name][unit.trigger[name]])
            is_triggered[places[places < len(values)]] = True
            found.append(Recording(kind, ticks, 0 * ticks, values[None], is_triggered))
    return found


def open_twix(path: Path) -> RawFile:
    _require_whole(path)
    measurements, printed = _measurements(path, with_physiology=False)
    blocks = measurements[-1]["mdb"]
    images = [block for block in blocks if block.is_image_scan()]
    if "encountered an error" in printed or (
        blocks
        and blocks[-1].mem_pos + blocks[-1].dma_len + _SCAN_HEADER_BYTES > path.stat().st_size
    ):
        raise InputError("it is truncated or damaged: its readouts stop before the end of the scan")
    if not images:
        raise InputError("its last measurement holds no image data")
    raw = _raw_file(path, _header(measurements[-1]["hdr"], images[0].mdh), blocks)
    raw = _with_dwell_times(raw, measurements[-1]["hdr"]["MeasYaps"])
    raw = replace(raw, recordings=lambda: _recordings(path))
    earlier = [b for other in measurements[:-1] for b in other["mdb"] if _kind(b) == NOISE]
    if earlier and not (raw.table["kind"] == NOISE).any():
        return replace(raw, adjustment=_raw_file(path, Header([]), earlier))
    return raw
