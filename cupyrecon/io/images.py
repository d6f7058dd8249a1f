"""The files of a simulation: an image series to start from, and the scan that is made of it."""

from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.arrays.companions import grid_axes
from cupyrecon.io.assembly.arrays.conventions import bart_axes
from cupyrecon.io.assembly.labelled import SPACE, Labelled, parse_axes
from cupyrecon.io.readers.array_files import read_array
from cupyrecon.io.readers.cfl import DIMENSION_OF
from cupyrecon.io.readers.formats import format_of, reading, split_reference
from cupyrecon.io.writers.cfl import write_cfl
from cupyrecon.mri.part import ScanPart


def read_series(reference: str, axes: str | None) -> HostArray:
    """(frames, *grid). Without `axes`, frames come first in NumPy files, and last in others."""
    path = split_reference(reference)[0]
    with reading(path):
        if path.name.lower().endswith((".nii", ".nii.gz")):
            import nibabel

            kind, array = "nifti", np.asarray(nibabel.load(path).dataobj)  # type: ignore[attr-defined]
        else:
            kind, array = format_of(path), read_array(reference, "the image series")
        space = SPACE[: max(2, array.ndim - 1)]
        if axes:
            labelled = Labelled.fit(array, parse_axes(axes, "axes"), "the series")
        elif kind == "cfl":
            labelled = bart_axes(array, "kspace", off_grid=False)
        elif array.ndim < 2 or array.ndim > 4:
            raise InputError(
                f"an array of shape {array.shape} is no image series. Name its axes with --axes"
            )
        else:
            frames_first = kind in ("npy", "npz") and array.ndim > 2
            labelled = Labelled.fit(
                array, ("frame", *space) if frames_first else (*space, "frame"), "the series"
            )
        return labelled.read({}, ("frame", *grid_axes(labelled)), "the series")


def write_basis(path: Path, basis: HostArray) -> None:
    """(frames, coefficients), as .npy or in BART's layout."""
    if path.suffix.lower() == ".cfl":
        write_cfl(path, basis, (DIMENSION_OF["echo"], DIMENSION_OF["coefficient"]))
    else:
        np.save(path, basis)


def write_acquisition(path: Path, acquisition: ScanPart) -> None:
    """One .npz file; or k-space as .cfl, with NAME_sens and NAME_traj beside it."""
    kspace, traj, sens = acquisition.kspace, acquisition.traj, acquisition.sens
    if path.suffix.lower() == ".npz":
        physiology = acquisition.auxiliary.physiology
        arrays: dict[str, Any] = {
            "kspace": kspace,
            "mask": acquisition.mask,
            "traj": traj,
            "sens": sens,
            "shape": acquisition.grid,
            "readout_seconds": physiology and physiology.readout_seconds,
        }
        with path.open("wb") as stream:
            np.savez(stream, **{name: array for name, array in arrays.items() if array is not None})
        return
    frame, coil = DIMENSION_OF[acquisition.placement.frame_axis], DIMENSION_OF["coil"]
    space = range(len(acquisition.grid))
    write_cfl(path, kspace, (frame, coil, *(space if traj is None else (2, 1))))
    if traj is not None:
        in_3d = np.concatenate([traj, np.zeros_like(traj[..., :1])], axis=-1)[..., :3]
        write_cfl(path.with_stem(f"{path.stem}_traj"), in_3d, (frame, 2, 1, 0))
    if sens is not None:
        write_cfl(path.with_stem(f"{path.stem}_sens"), sens, (coil, *space))
