"""NIfTI files: x, y, z, time, echo and set."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.io.assembly.labelled import SPACE, Labelled, parse_axes
from cupyrecon.io.stored.beside import SHORTEST_FRAME
from cupyrecon.io.stored.images import Images, in_order, placed_by
from cupyrecon.io.writers.nifti import DICOM_TO_NIFTI
from cupyrecon.io.writers.series import Quantity
from cupyrecon.mri.placement import Placement
from cupyrecon.resources import require_memory

_AXES = (*SPACE, "frame", "echo", "set")
_SECONDS_IN = {"sec": 1.0, "msec": 1e-3}


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def read_nifti(path: Path, axes: str | None, sidecar: Mapping[str, Any]) -> Images:
    import nibabel

    nifti: Any = nibabel.load(path)
    require_memory(16 * int(np.prod(nifti.shape, dtype=float)), "reading it")
    array, header = np.asarray(nifti.dataobj), nifti.header
    labelled = Labelled.fit(array, parse_axes(axes, "axes") if axes else _AXES, "the series")
    values = in_order(labelled)
    placement = Placement()
    if labelled.axes[:2] == SPACE[:2] and values.shape[4:6] == array.shape[:2]:
        placement = placed_by(DICOM_TO_NIFTI @ nifti.affine, values.shape[4:])
    timing = dict(sidecar)
    # A sidecar knows better. And 1 is what programs write when they do not know.
    seconds = float(header["pixdim"][4]) * _SECONDS_IN.get(header.get_xyzt_units()[1], 0)
    if not sidecar and not axes and seconds >= SHORTEST_FRAME and header["pixdim"][4] != 1:
        timing["RepetitionTime"] = seconds
    quantity = None
    if "Units" in sidecar and "Description" in sidecar:
        quantity = Quantity(str(sidecar["Description"]), str(sidecar["Units"]))
    return Images(values, [placement] * values.shape[2], timing, quantity=quantity)
