"""NIfTI output: x, y, z, time, then echoes and sets if there are several."""

from pathlib import Path

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.io.writers.gzip import gzip_writer
from cupyrecon.io.writers.series import Series

DICOM_TO_NIFTI = np.diag([-1.0, -1.0, 1.0, 1.0])  # left, back, up to right, front, up
_MOST = np.iinfo(np.int16).max
_SAME_TIME = 0.2  # a pulse varies by less from one breath-hold to the next


def write_nifti(path: Path, series: Series, *, keep_phase: bool) -> list[str]:
    """Returns what the file could not hold."""
    import nibabel

    (sets, echoes, slices, frames), grid = series.shape[:4], (*series.grid, 1)[:3]
    if max(frames, slices * grid[2]) > _MOST:
        raise InputError(f"NIfTI counts to {_MOST} along each axis. Write .npy or .cfl instead")
    shape = [*grid[:2], slices * grid[2], frames, echoes, sets]
    while len(shape) > 3 and shape[-1] == 1:
        shape.pop()
    keeps_sign = keep_phase or series.quantity
    dtype = np.dtype(np.complex64 if keep_phase else np.float32)
    affine, is_even = series.stack_affine()
    affine, seconds = DICOM_TO_NIFTI @ affine, series.first.frame_seconds
    nifti = nibabel.Nifti1Image(np.broadcast_to(dtype.type(0), shape), affine)
    code = "scanner" if series.first.directions else "aligned"
    nifti.set_qform(affine, code)
    nifti.set_sform(affine, code)
    nifti.header.set_xyzt_units(
        "mm" if series.first.voxel_size else "unknown", "sec" if seconds else "unknown"
    )
    nifti.header["pixdim"][4] = seconds or 1.0
    nifti.header.set_slope_inter(1, 0)
    if series.first.epi:
        nifti.header.set_dim_info(freq=0, phase=1, slice=2)
    if series.quantity:
        nifti.header["descrip"] = series.quantity.label.encode()[:79]
    # nibabel.save takes only whole arrays.
    with gzip_writer(path) if path.suffix.lower() == ".gz" else path.open("wb") as stream:
        nifti.header.write_to(stream)
        for set_, echo, frame in np.ndindex(sets, echoes, frames):
            volume = series.volume(set_, echo, frame).reshape(slices, *grid).transpose(0, 3, 2, 1)
            stream.write((volume if keeps_sign else np.abs(volume)).astype(dtype).tobytes())
    findings = []
    if not is_even:
        findings.append(
            f"the {'slabs' if series.acquisition_type == '3D' else 'slices'} are not an evenly"
            " spaced, parallel stack, so NIfTI has the right position only for the first. Write"
            " .dcm to keep every position"
        )
    times = [own.frame_seconds or 0 for own in series.placements.values()]
    if series.frames > 1 and np.ptp(times) > _SAME_TIME * max(times):
        findings.append(
            f"the slices' frame times run from {min(times):.4g} to {max(times):.4g} s, but NIfTI"
            " holds only the first slice's. Write .dcm to keep them all"
        )
    if any(own.uneven_times for own in series.placements.values()):
        findings.append(
            "the frames are not evenly spaced in time, but NIfTI holds only one interval. Its"
            " JSON sidecar lists the first slice's frame times. Write .dcm to keep them all"
        )
    return findings
