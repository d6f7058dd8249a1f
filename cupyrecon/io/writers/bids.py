"""The BIDS sidecar of a NIfTI file. Times are in seconds, and nothing names the patient."""

import json
import os
from pathlib import Path
from typing import Any

import cupyrecon
from cupyrecon.io.writers.series import Series, number_in

_SOFTWARE = "cupyrecon"
_TEXTS = {
    "Manufacturer": "Manufacturer",
    "ManufacturersModelName": "ManufacturerModelName",
    "PatientPosition": "PatientPosition",
}


def may_replace(sidecar: Path) -> bool:
    """A file of that name may be anything, so only an earlier sidecar of ours is replaced."""
    if not os.path.lexists(sidecar):
        return True
    try:
        return bool(json.loads(sidecar.read_bytes())["ConversionSoftware"] == _SOFTWARE)
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False


def sidecar_of(series: Series) -> dict[str, Any]:
    first, frames = series.first, series.frames
    by_echo = {key[1]: own.protocol for key, own in sorted(series.placements.items())}
    echoes = [round(number_in(own, "EchoTime") / 1000, 9) for own in by_echo.values()]
    facts = {
        "Modality": "MR",
        **{name: first.protocol.get(keyword) for name, keyword in _TEXTS.items()},
        "MagneticFieldStrength": number_in(first.protocol, "MagneticFieldStrength"),
        "MRAcquisitionType": series.acquisition_type,
        "SliceThickness": first.voxel_size and first.voxel_size[2],
        "EchoTime": all(echoes) and (echoes if len(echoes) > 1 else echoes[0]),
        "RepetitionTimeExcitation": round(number_in(first.protocol, "RepetitionTime") / 1000, 9),
        # BIDS has the frame time under this name, or else the time of each frame.
        "RepetitionTime": frames > 1 and not first.uneven_times and first.frame_seconds,
        "VolumeTiming": first.uneven_times and first.frame_times(frames).round(6).tolist(),
        "FlipAngle": number_in(first.protocol, "FlipAngle"),
        "ConversionSoftware": _SOFTWARE,
        "ConversionSoftwareVersion": cupyrecon.__version__,
    }
    return {name: value for name, value in facts.items() if value}
