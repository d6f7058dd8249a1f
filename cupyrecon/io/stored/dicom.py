"""A folder of DICOM MR images, with one image in each file."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.stored.images import Images, placed_by, with_frame_times
from cupyrecon.io.writers.dicom import (
    PRIVATE_CREATOR,
    PRIVATE_GROUP,
    SEQUENCE_TR,
    VELOCITY_ENCODING,
)
from cupyrecon.io.writers.series import Quantity
from cupyrecon.mri.placement import SETTINGS, Placement
from cupyrecon.resources import require_memory

_SIEMENS_PI = 4096  # in its phase images


def _number(image: Any, keyword: str, default: float = np.nan) -> float:
    value = image.get(keyword)
    return default if value in (None, "") else float(np.ravel(value)[0])


def _private(image: Any, offset: int) -> list[float]:
    try:
        value = image.private_block(PRIVATE_GROUP, PRIVATE_CREATOR)[offset].value
    except KeyError:
        return []
    return [float(own) for own in np.ravel(value)]


def _is_ours(image: Any) -> bool:
    return str(image.get("SoftwareVersions", "")).startswith(PRIVATE_CREATOR)


def _setting(image: Any, keyword: str) -> float:
    if (
        keyword == "RepetitionTime"
        and _is_ours(image)
        and _number(image, "NumberOfTemporalPositions") > 1
    ):
        return (*_private(image, SEQUENCE_TR), np.nan)[0]  # its TR may be the frame time
    return _number(image, keyword) or np.nan


def _values(image: Any) -> HostArray:
    stored = image.pixel_array
    values = stored * _number(image, "RescaleSlope", 1) + _number(image, "RescaleIntercept", 0)
    is_map = "RealWorldValueMappingSequence" in image
    is_padding = is_map & (stored == _number(image, "PixelPaddingValue"))
    return np.where(is_padding, np.nan, values).astype(np.float32)


def _normal(image: Any) -> HostArray:
    return np.cross(*np.array(image.ImageOrientationPatient, float).reshape(2, 3))


def _slice_key(image: Any) -> tuple[float, ...]:
    """Parallel slices sort by their height."""
    position = np.array(image.ImagePositionPatient, float)
    return (*_normal(image).round(3), *np.append(_normal(image) @ position, position).round(2))


def _placement(image: Any) -> Placement:
    across, down = np.array(image.ImageOrientationPatient, float).reshape(2, 3)
    spacing, thickness = np.array(image.PixelSpacing, float), _number(image, "SliceThickness", 1)
    affine = np.eye(4)
    affine[:3, :3] = np.transpose(
        [down * spacing[0], across * spacing[1], _normal(image) * thickness]
    )
    affine[:3, 3] = np.array(image.ImagePositionPatient, float)
    placement = placed_by(affine, (image.Rows, image.Columns))
    return replace(placement, venc=tuple(_private(image, VELOCITY_ENCODING)))


def _timed(placement: Placement, frames: list[Any]) -> Placement:
    from pydicom.valuerep import TM

    triggers = np.array([_number(own, "TriggerTime") for own in frames]) / 1000
    if "CardiacNumberOfImages" in frames[0] and (np.diff(triggers) > 0).all():
        return replace(with_frame_times(placement, triggers), trigger_seconds=float(triggers[0]))
    if not all(own.get("AcquisitionTime") for own in frames):
        return placement
    clocks: list[Any] = [TM(own.AcquisitionTime) for own in frames]
    times = [3600 * t.hour + 60 * t.minute + t.second + t.microsecond / 1e6 for t in clocks]
    return with_frame_times(placement, np.unwrap(times, period=86400))


def _ranks(keys: list[Any]) -> list[int]:
    rank = {key: n for n, key in enumerate(sorted(set(keys)))}
    return [rank[key] for key in keys]


def _arranged(images: list[Any]) -> HostArray:
    """(sets, echoes, slices, frames) of them. Each DICOM series is a set."""
    series = _ranks([(_number(own, "SeriesNumber", 0), own.SeriesInstanceUID) for own in images])
    echoes = _ranks([_number(own, "EchoNumbers", 1) for own in images])
    parts = defaultdict(list)
    for image, *key in zip(
        images, series, echoes, _ranks(list(map(_slice_key, images))), strict=True
    ):
        parts[tuple(key)].append(image)
    shape, counts = tuple(np.max(list(parts), axis=0) + 1), set(map(len, parts.values()))
    sizes = {(own.Rows, own.Columns) for own in images}
    if len(parts) < np.prod(shape) or len(counts) > 1 or len(sizes) > 1:
        raise InputError(
            "its series, echoes or slices differ in their size, place or number of frames. Keep"
            " only those of one scan in the folder, and all of their files"
        )
    arranged = np.empty((*shape, counts.pop()), object)
    for place, own in parts.items():
        own.sort(
            key=lambda x: [
                _number(x, k, 0) for k in ("TemporalPositionIdentifier", "InstanceNumber")
            ]
        )
        for frame, image in enumerate(own):
            arranged[(*place, frame)] = image
    return arranged


def _stacked(arranged: HostArray) -> HostArray:
    planes = np.array([_values(image) for image in arranged.flat])
    return planes.reshape(*arranged.shape, *planes.shape[1:])


def _radians(phases: list[Any], shape: tuple[int, ...]) -> HostArray:
    values = _stacked(_arranged(phases))
    if "siemens" in str(phases[0].get("Manufacturer", "")).lower() and np.abs(values).max() > 7:
        values *= np.pi / _SIEMENS_PI
    if values.shape != shape or np.abs(values).max() > 2.01 * np.pi:
        raise InputError(
            "its phase images do not match its magnitudes, or are not in radians. Move them out of"
            " the folder to use the magnitudes alone"
        )
    return values


def read_dicom(folder: Path) -> Images:
    import pydicom
    from pydicom.misc import is_dicom

    files = [file for file in sorted(folder.iterdir()) if file.is_file() and is_dicom(file)]
    require_memory(12 * sum(file.stat().st_size for file in files), "reading it")
    images = [own for own in map(pydicom.dcmread, files) if "PixelData" in own]
    if any(_number(own, "NumberOfFrames", 1) > 1 or "PixelSpacing" not in own for own in images):
        raise InputError(
            "it is enhanced or multi-frame DICOM. Convert it to NIfTI, as dcm2niix does"
        )
    is_phase = [bool({"P", "PHASE"} & set(own.get("ImageType", ()))) for own in images]
    if all(is_phase):
        raise InputError("the folder holds no DICOM images, or only those of the phase")
    arranged = _arranged([own for own, phase in zip(images, is_phase, strict=True) if not phase])
    values = _stacked(arranged)
    if phases := [own for own, phase in zip(images, is_phase, strict=True) if phase]:
        values = values * np.exp(1j * _radians(phases, values.shape))
    placements = [_timed(_placement(frames[0]), list(frames)) for frames in arranged[0, 0]]
    settings = {
        keyword: np.reshape(
            [_setting(own, keyword) for own in arranged[:, :, 0].flat], arranged[:, :, 0].shape
        )
        for keyword in SETTINGS
    }
    quantity = None
    for mapping in images[0].get("RealWorldValueMappingSequence", [])[:1]:
        unit = str(images[0].get("RescaleType", ""))
        if _is_ours(images[0]):
            quantity = Quantity(str(mapping.LUTExplanation), unit * (unit != "US"))
    return Images(values, placements, settings=settings, quantity=quantity)
