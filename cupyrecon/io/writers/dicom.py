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
from cupyrecon.io.writers.dicom_pixels import (
    PADDING,
    Pixels,
    decimals,
    magnitudes,
    phases,
    quantities,
)
from cupyrecon.io.writers.series import Plane, Series
from cupyrecon.mri.placement import SETTINGS, Placement

# A series has its frame time as TR, so the sequence's own TR, in ms, is in a private element.
PRIVATE_GROUP, PRIVATE_CREATOR, SEQUENCE_TR, VELOCITY_ENCODING = 0x0071, "cupyrecon", 1, 2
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


def _valid(details: Mapping[str, str]) -> dict[str, Any]:
    """The header's values in the forms that DICOM allows. Any that has none is left out."""
    from pydicom.datadict import dictionary_VR

    valid: dict[str, Any] = {}
    for keyword, text in details.items():
        kind = dictionary_VR(keyword)
        if kind == "DS" and re.fullmatch(r"\d+\.?\d*([eE][-+]?\d{1,2})?", text):
            valid[keyword] = decimals(float(text))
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
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
        "MRAcquisitionType": series.acquisition_type,
        "NumberOfTemporalPositions": series.frames,
    }


def _geometry(plane: Plane) -> dict[str, Any]:
    spacing = np.linalg.norm([plane.down, plane.across], axis=1)
    across, down = plane.across / spacing[1], plane.down / spacing[0]
    return {
        "ImagePositionPatient": decimals(plane.corner),
        "ImageOrientationPatient": decimals([*across, *down]),
        "PixelSpacing": decimals(spacing),
        "SliceThickness": decimals(plane.thickness),
        "SliceLocation": decimals(np.cross(across, down) @ plane.corner),
        "EchoNumbers": plane.placement.index.get("echo", 0) + 1,
        "AcquisitionNumber": plane.placement.index.get("set", 0) + 1,
    }


def _timing(frame: int, frames: int, placement: Placement) -> dict[str, Any]:
    timing: dict[str, Any] = {"TemporalPositionIdentifier": frame + 1}
    if placement.trigger_seconds is not None:
        timing["CardiacNumberOfImages"] = frames
    if not (seconds := placement.frame_seconds):
        return timing
    timing["TemporalResolution"] = decimals(1000 * seconds)
    elapsed = float(placement.frame_times(frames)[frame])
    if placement.trigger_seconds is not None:
        since_r_wave = decimals(1000 * (placement.trigger_seconds + elapsed))
        timing |= {"ScanOptions": "CG", "TriggerTime": since_r_wave}
    # Counted from midnight: the time of the scan would help to identify the patient.
    time = datetime.datetime.min + datetime.timedelta(seconds=elapsed % 86400)
    return timing | {"AcquisitionTime": time.strftime("%H%M%S.%f")}


def _details(placement: Placement, study: Study) -> dict[str, Any]:
    protocol = dict(placement.protocol)
    protocol.pop("InversionTime", None)  # which is valid only together with its kind of sequence
    details = _valid({**protocol, **(placement.patient if study.patient_details else {})})
    if placement.directions is None:  # then the image does not lie in the scan's frame
        details.pop("FrameOfReferenceUID", None)
    if (
        placement.trigger_seconds is not None
        and "philips" in details.get("Manufacturer", "").lower()
    ):
        del details["Manufacturer"]  # dcm2niix would make a file of each trigger time
    return details


def _settings(frame: int, frames: int, placement: Placement) -> dict[str, Any]:
    stated = placement.settings(frames)
    own = {k: decimals(stated[k][frame] / unit) for k, unit in SETTINGS.items() if k in stated}
    own |= {"ScanningSequence": ["RM", "IR"]} if "InversionTime" in own else {}
    return own | ({"EchoNumbers": frame + 1} if "EchoTime" in placement.varying else {})


def _image(plane: Plane, frame: int, series: Series, shared: Mapping[str, Any]) -> Any:
    """All but its pixels."""
    from pydicom import Dataset, FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian

    dataset: Any = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    placement, frames = plane.placement, series.frames
    settings = _settings(frame, frames, placement)
    dataset.update({**shared, **settings, **_timing(frame, frames, placement)})
    dataset.SOPInstanceUID = _new_uid()
    # Converters take the time between volumes from TR, and split a series where that varies.
    if frames > 1 and series.first.frame_seconds and "RepetitionTime" not in placement.varying:
        dataset.RepetitionTime = decimals(1000 * series.first.frame_seconds)
    private = {
        SEQUENCE_TR: settings.get("RepetitionTime"),
        VELOCITY_ENCODING: decimals(placement.venc),
    }
    for offset, value in private.items():
        if value:
            dataset.private_block(PRIVATE_GROUP, PRIVATE_CREATOR, create=True).add_new(
                offset, "DS", value
            )
    if series.quantity:
        dataset.add_new("PixelPaddingValue", "SS", PADDING)
    return dataset


def _write_series(
    files: Iterator[Path], planes: list[Plane], series: Series, pixels: Pixels, study: Study
) -> None:
    shared = _shared(series, study) | pixels.attributes
    shared |= {"SeriesInstanceUID": _new_uid(), "SeriesNumber": next(study.series_numbers)}
    for number, plane in enumerate(planes, 1):
        of_plane = shared | _details(plane.placement, study) | _geometry(plane)
        for frame in range(series.frames):
            dataset = _image(plane, frame, series, of_plane)
            # Volume by volume: dcm2niix finds the slices' direction from the first two.
            dataset.InstanceNumber = frame * len(planes) + number
            stored = np.ascontiguousarray(pixels.stored(plane.frames[frame]))
            dataset.set_pixel_data(stored, "MONOCHROME2", pixels.bits, generate_instance_uid=False)
            dataset.save_as(next(files), enforce_file_format=True)


def write_dicom(path: Path, series: Series, study: Study, *, keep_phase: bool) -> None:
    """Viewers sort a series by position and time, so each set has its own. The phases follow all
    the magnitudes, in series of their own."""
    path.mkdir()
    files = (path / f"{number:06d}.dcm" for number in itertools.count(1))
    kinds = (
        [quantities(series)]
        if series.quantity
        else [magnitudes(series), phases()][: 1 + keep_phase]
    )
    for pixels in kinds:
        for _, planes in itertools.groupby(series.planes(), lambda p: p.placement.index.get("set")):
            _write_series(files, list(planes), series, pixels, study)
