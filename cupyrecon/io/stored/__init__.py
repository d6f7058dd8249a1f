"""Reading images back: those that this package wrote, and others in the same formats."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from cupyrecon.errors import InputError
from cupyrecon.io.readers.formats import format_of, reading, split_reference
from cupyrecon.io.stored.arrays import read_arrays
from cupyrecon.io.stored.beside import record_of, sidecar_of
from cupyrecon.io.stored.dicom import read_dicom
from cupyrecon.io.stored.images import Images
from cupyrecon.io.stored.ismrmrd import holds_images, read_ismrmrd
from cupyrecon.io.stored.nifti import is_nifti, read_nifti
from cupyrecon.io.writers.series import Series


def describes_itself(path: Path) -> bool:
    """Whether its format says what its axes are, and where it lies."""
    if is_nifti(path):
        return bool(path.stat())  # which names a missing file as the others do
    return path.is_dir() or (format_of(path) == "hdf5" and holds_images(path))


def _images(reference: str, axes: str | None, record: dict[str, Any]) -> Images:
    path = split_reference(reference)[0]
    if path.suffix.lower() in (".png", ".gif") or (
        path.suffix.lower() == ".dcm" and path.is_file()
    ):
        raise InputError(
            "it is one picture, and no series. Name a NIfTI file, a folder of DICOM files, or .h5,"
            " .npy, .npz, .mat or .cfl"
        )
    if not describes_itself(path):
        return read_arrays(reference, axes, record)
    if is_nifti(path):
        return read_nifti(path, axes, sidecar_of(path) or record.get("series", {}))
    if axes:
        raise InputError("--axes is for files of plain arrays; this one describes itself")
    return read_dicom(path) if path.is_dir() else read_ismrmrd(path)


def read_stored(reference: str, axes: str | None = None) -> tuple[Series, dict[str, Any]]:
    """The series in FILE or FILE:VARIABLE, and the record of its run; empty if it has none."""
    path = split_reference(reference)[0]
    with reading(path):
        record = record_of(path)
        images = _images(reference, axes, record)
        # A record has the times in full precision, and those that the format has no place for.
        stated = record.get("series", {})
        if _frame_counts(stated.get("shape")) == _frame_counts(images.values.shape):
            edited = sidecar_of(path) if is_nifti(path) else {}  # which is for people to correct
            images = replace(images, timing=stated | edited, settings={})
        return images.as_series(), record


def _frame_counts(shape: Any) -> list[int]:
    return [shape[axis] for axis in (0, 1, 3)] if shape else []
