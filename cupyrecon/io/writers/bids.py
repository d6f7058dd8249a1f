"""The BIDS sidecar of a NIfTI file. Times are in seconds, and nothing names the patient."""

import json
import os
from pathlib import Path
from typing import Any

import cupyrecon
from cupyrecon.io.writers.series import Series
from cupyrecon.io.writers.timing import timing_of
from cupyrecon.mri.placement import number_in

SOFTWARE = "cupyrecon"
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
        return bool(json.loads(sidecar.read_bytes())["ConversionSoftware"] == SOFTWARE)
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False


def sidecar_of(series: Series) -> dict[str, Any]:
    first = series.first
    facts = {
        "Modality": "MR",
        **{name: first.protocol.get(keyword) for name, keyword in _TEXTS.items()},
        "MagneticFieldStrength": number_in(first.protocol, "MagneticFieldStrength"),
        "MRAcquisitionType": series.acquisition_type,
        "SliceThickness": first.voxel_size and first.voxel_size[2],
        **timing_of(series),
        "Description": series.quantity and series.quantity.name,
        "Units": series.quantity and (series.quantity.unit or "1"),
        "ConversionSoftware": SOFTWARE,
        "ConversionSoftwareVersion": cupyrecon.__version__,
    }
    return {name: value for name, value in facts.items() if value}
