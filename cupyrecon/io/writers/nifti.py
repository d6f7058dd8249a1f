"""NIfTI output: x, y, z, time, then echoes and sets if there are several."""

from pathlib import Path

import numpy as np

from cupyrecon.io.writers.series import Series

_DICOM_TO_NIFTI = np.diag([-1.0, -1.0, 1.0, 1.0])  # left, back, up to right, front, up
_SAME_TIME = 0.2  # a pulse varies by less from one breath-hold to the next


def write_nifti(path: Path, series: Series, *, keep_phase: bool) -> list[str]:
    """Returns what the file could not hold."""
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
    affine, is_even = series.stack_affine()
    affine, seconds = _DICOM_TO_NIFTI @ affine, series.first.frame_seconds
    nifti = nibabel.Nifti1Image(images, affine)
    code = "scanner" if series.first.directions else "aligned"
    nifti.set_qform(affine, code)
    nifti.set_sform(affine, code)
    nifti.header.set_xyzt_units(
        "mm" if series.first.voxel_size else "unknown", "sec" if seconds else "unknown"
    )
    nifti.header["pixdim"][4] = seconds or 1.0
    nibabel.save(nifti, path)
    findings = []
    if not is_even:
        findings.append(
            f"the {'slabs' if series.acquisition_type == '3D' else 'slices'} are no even stack, so"
            " NIfTI places only the first truly. DICOM places all"
        )
    times = [own.frame_seconds or 0 for own in series.placements.values()]
    if series.images.shape[3] > 1 and np.ptp(times) > _SAME_TIME * max(times):
        findings.append(
            f"the parts' frame times run from {min(times):.4g} to {max(times):.4g} s, and NIfTI"
            " holds only the first. DICOM holds all"
        )
    if any(own.uneven_times for own in series.placements.values()):
        findings.append(
            "the frames are not evenly spaced in time, and NIfTI holds only their usual interval."
            " Its sidecar has the first slice's times, and DICOM has all"
        )
    return findings
