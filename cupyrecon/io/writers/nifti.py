"""NIfTI output: x, y, z, time, then echoes and sets if there are several."""

from pathlib import Path

import numpy as np

from cupyrecon.io.writers.series import Series

_DICOM_TO_NIFTI = np.diag([-1.0, -1.0, 1.0, 1.0])  # left, back, up to right, front, up


def write_nifti(path: Path, series: Series, *, keep_phase: bool) -> None:
    import nibabel

    images = (
        series.images.astype(np.complex64)
        if keep_phase
        else np.abs(series.images).astype(np.float32)
    )
    images = images.reshape(*images.shape[:6], -1).transpose(4, 5, 2, 6, 3, 1, 0)
    images = images.reshape(*images.shape[:2], -1, *images.shape[4:])  # slices, or the third axis
    while images.ndim > 3 and images.shape[-1] == 1:
        images = images[..., 0]
    affine, seconds = _DICOM_TO_NIFTI @ series.stack_affine(), series.first.frame_seconds
    nifti = nibabel.Nifti1Image(images, affine)
    code = "scanner" if series.first.directions else "aligned"
    nifti.set_qform(affine, code)
    nifti.set_sform(affine, code)
    nifti.header.set_xyzt_units(
        "mm" if series.first.voxel_size else "unknown", "sec" if seconds else "unknown"
    )
    nifti.header["pixdim"][4] = seconds or 1.0
    nibabel.save(nifti, path)
