"""DICOM output: a folder with one MR image for each slice and frame."""

import datetime
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import cupyrecon
from cupyrecon.io.writers.series import Plane, Series
from cupyrecon.mri.placement import Placement

_BRIGHTEST = 4095
# The standard wants these present, though they may be empty.
_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "Manufacturer", "PatientPosition"),
    *("PositionReferenceIndicator", "ScanOptions", "RepetitionTime", "EchoTime", "Laterality"),
    "EchoTrainLength",
)
_CODES = {"PatientSex": r"[MFO]", "PatientPosition": r"(HF|FF)(P|S|DR|DL)"}
_UID = r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+"


def _new_uid() -> str:
    from pydicom.uid import generate_uid

    return str(generate_uid(None))


@dataclass
class Study:
    """What all the folders of one run share."""

    patient_details: bool
    uid: str = field(default_factory=_new_uid)
    frame_of_reference: str = field(default_factory=_new_uid)
    series_numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1))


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
        elif kind == "UI" and len(text) <= 64 and re.fullmatch(_UID, text):
            valid[keyword] = text
        elif kind in ("LO", "PN"):
            valid[keyword] = (
                re.sub(r"[\\\x00-\x1f]", " ", text).encode()[:64].decode(errors="ignore")
            )
    return valid


def _shared(series: Series, study: Study) -> dict[str, Any]:
    from pydicom.uid import MRImageStorage

    now = datetime.datetime.now()
    return dict.fromkeys(_EMPTY, "") | {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": MRImageStorage,
        "StudyInstanceUID": study.uid,
        "FrameOfReferenceUID": study.frame_of_reference,
        "Modality": "MR",
        "SeriesDescription": "cupyrecon, not for diagnosis",
        "SoftwareVersions": f"cupyrecon {cupyrecon.__version__}",
        "ContentDate": now.strftime("%Y%m%d"),
        "ContentTime": now.strftime("%H%M%S"),
        "ImageType": ["DERIVED", "PRIMARY", "OTHER"],
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
        "MRAcquisitionType": series.acquisition_type,
        "NumberOfTemporalPositions": series.frames,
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


def _timing(frame: int, frames: int, placement: Placement) -> dict[str, Any]:
    timing: dict[str, Any] = {"TemporalPositionIdentifier": frame + 1}
    if placement.trigger_seconds is not None:
        timing["CardiacNumberOfImages"] = frames
    if not (seconds := placement.frame_seconds):
        return timing
    timing["TemporalResolution"] = _decimals(1000 * seconds)
    elapsed = float(placement.frame_times(frames)[frame])
    if placement.trigger_seconds is not None:
        since_r_wave = _decimals(1000 * (placement.trigger_seconds + elapsed))
        timing |= {"ScanOptions": "CG", "TriggerTime": since_r_wave}
    # Counted from midnight: the time of the scan would help to identify the patient.
    time = datetime.datetime.min + datetime.timedelta(seconds=elapsed % 86400)
    return timing | {"AcquisitionTime": time.strftime("%H%M%S.%f")}


def _details(placement: Placement, study: Study) -> dict[str, Any]:
    details = _valid({**placement.protocol, **(placement.patient if study.patient_details else {})})
    if placement.directions is None:  # then the image does not lie in the scan's frame
        details.pop("FrameOfReferenceUID", None)
    if (
        placement.trigger_seconds is not None
        and "philips" in details.get("Manufacturer", "").lower()
    ):
        del details["Manufacturer"]  # dcm2niix would make a file of each trigger time
    return details


def write_dicom(path: Path, series: Series, study: Study) -> None:
    """Viewers sort a series by position and time, so each set has its own."""
    from pydicom import Dataset, FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian

    path.mkdir()
    shared, files = _shared(series, study), itertools.count(1)
    peaks = (np.abs(run).max() for key in series.parts for run in series.runs(key))
    unit = float(max(peaks)) / _BRIGHTEST or 1.0
    shared["ImageComments"] = f"One step of pixel value is {unit:.8g} in the data's scale"
    # Converters take the time between volumes from TR, and split a series where that varies.
    seconds = series.first.frame_seconds if series.frames > 1 else None
    volume_time = {"RepetitionTime": _decimals(1000 * seconds)} if seconds else {}
    for _, of_set in itertools.groupby(series.planes(), lambda p: p.placement.index.get("set")):
        planes = list(of_set)
        shared |= {"SeriesInstanceUID": _new_uid(), "SeriesNumber": next(study.series_numbers)}
        for number, plane in enumerate(planes, 1):
            of_plane = shared | _details(plane.placement, study) | _geometry(plane) | volume_time
            for frame in range(series.frames):
                dataset: Any = Dataset()
                dataset.file_meta = FileMetaDataset()
                dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
                dataset.update(of_plane | _timing(frame, series.frames, plane.placement))
                dataset.SOPInstanceUID = _new_uid()
                # Volume by volume: dcm2niix finds the slices' direction from the first two.
                dataset.InstanceNumber = frame * len(planes) + number
                pixels = np.rint(np.abs(plane.frames[frame]) / unit).astype(np.uint16, order="C")
                dataset.set_pixel_data(pixels, "MONOCHROME2", 12, generate_instance_uid=False)
                dataset.save_as(path / f"{next(files):06d}.dcm", enforce_file_format=True)
