"""DICOM output: a folder with one MR image for each slice and frame."""

import datetime
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import cupyrecon
from cupyrecon.io.writers.series import Plane, Series

_BRIGHTEST = 4095
# The standard wants these present, though they may be empty.
_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "Manufacturer", "PatientPosition"),
    *("PositionReferenceIndicator", "ScanOptions", "RepetitionTime", "EchoTime", "Laterality"),
    "EchoTrainLength",
)
_CODES = {"PatientSex": r"[MFO]", "PatientPosition": r"(HF|FF)(P|S|DR|DL)"}


def _decimals(values: Any) -> list[str]:
    """The format allows 16 characters for each."""
    return [f"{value + 0:.8g}" for value in np.atleast_1d(values)]


def _valid(details: Mapping[str, str]) -> dict[str, Any]:
    """The header's values in the forms that DICOM allows. Any that has none is left out."""
    from pydicom.datadict import dictionary_VR

    valid: dict[str, Any] = {}
    for keyword, text in details.items():
        kind = dictionary_VR(keyword)
        if kind == "DS" and re.fullmatch(r"\d+\.?\d*([eE][-+]?\d{1,2})?", text):
            valid[keyword] = _decimals(float(text))
        elif kind == "DA" and re.fullmatch(r"\d{4}-?\d\d-?\d\d", text):
            valid[keyword] = text.replace("-", "")
        elif kind == "CS" and re.fullmatch(_CODES[keyword], text.upper()):
            valid[keyword] = text.upper()
        elif kind in ("LO", "PN"):
            valid[keyword] = (
                re.sub(r"[\\\x00-\x1f]", " ", text).encode()[:64].decode(errors="ignore")
            )
    return valid


def _shared(series: Series) -> dict[str, Any]:
    from pydicom.uid import MRImageStorage, generate_uid

    now = datetime.datetime.now()
    return dict.fromkeys(_EMPTY, "") | {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": MRImageStorage,
        "StudyInstanceUID": generate_uid(None),
        "SeriesInstanceUID": generate_uid(None),
        "FrameOfReferenceUID": generate_uid(None),
        "Modality": "MR",
        "SeriesNumber": 1,
        "SeriesDescription": "cupyrecon, not for diagnosis",
        "SoftwareVersions": f"cupyrecon {cupyrecon.__version__}",
        "ContentDate": now.strftime("%Y%m%d"),
        "ContentTime": now.strftime("%H%M%S"),
        "ImageType": ["DERIVED", "PRIMARY", "OTHER"],
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
        "MRAcquisitionType": f"{len(series.grid)}D",
        "NumberOfTemporalPositions": series.images.shape[3],
        "WindowCenter": str(_BRIGHTEST // 2),
        "WindowWidth": str(_BRIGHTEST),
    }


def _geometry(plane: Plane) -> dict[str, Any]:
    spacing = np.linalg.norm([plane.down, plane.across], axis=1)
    across, down = plane.across / spacing[1], plane.down / spacing[0]
    return {
        "ImagePositionPatient": _decimals(plane.corner),
        "ImageOrientationPatient": _decimals([*across, *down]),
        "PixelSpacing": _decimals(spacing),
        "SliceThickness": _decimals(plane.thickness),
        "SliceLocation": _decimals(np.cross(across, down) @ plane.corner),
        "EchoNumbers": plane.placement.index.get("echo", 0) + 1,
        "AcquisitionNumber": plane.placement.index.get("set", 0) + 1,
    }


def _timing(frame: int, seconds: float | None) -> dict[str, Any]:
    timing: dict[str, Any] = {"TemporalPositionIdentifier": frame + 1}
    if seconds:  # counted from midnight: the time of the scan would help to identify the patient
        time = datetime.datetime.min + datetime.timedelta(seconds=frame * seconds % 86400)
        timing |= {
            "TemporalResolution": _decimals(1000 * seconds),
            "AcquisitionTime": time.strftime("%H%M%S.%f"),
        }
    return timing


def write_dicom(path: Path, series: Series, *, patient_details: bool) -> None:
    from pydicom import Dataset, FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian, generate_uid

    path.mkdir()
    shared, number = _shared(series), 0
    unit = float(np.abs(series.images).max()) / _BRIGHTEST or 1.0
    shared["ImageComments"] = f"One step of pixel value is {unit:.8g} in the data's scale"
    for plane in series.planes():
        details = _valid(
            {**plane.placement.protocol, **(plane.placement.patient if patient_details else {})}
        )
        for frame, image in enumerate(plane.frames):
            number += 1
            dataset: Any = Dataset()
            dataset.file_meta = FileMetaDataset()
            dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            dataset.update(
                shared | details | _geometry(plane) | _timing(frame, plane.placement.frame_seconds)
            )
            dataset.SOPInstanceUID, dataset.InstanceNumber = generate_uid(None), number
            pixels = np.rint(np.abs(image) / unit).astype(np.uint16, order="C")
            dataset.set_pixel_data(pixels, "MONOCHROME2", 12, generate_instance_uid=False)
            dataset.save_as(path / f"{number:06d}.dcm", enforce_file_format=True)
