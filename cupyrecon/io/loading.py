"""Opening a scan in any format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend import NumpyBackend
from cupyrecon.io.assembly.array_scan import open_array_scan
from cupyrecon.io.assembly.raw_scan import open_raw_scan
from cupyrecon.io.assembly.stacks import with_stacks_split
from cupyrecon.io.options import FILE_OPTIONS, LoadOptions
from cupyrecon.io.readers import hdf5
from cupyrecon.io.readers.cfl import pair_of
from cupyrecon.io.readers.containers import format_of, open_container, reading, split_reference
from cupyrecon.io.readers.ismrmrd import group_of, open_ismrmrd
from cupyrecon.io.readers.twix import open_twix
from cupyrecon.mri.acquisition import Acquisition, grid_of_maps
from cupyrecon.mri.scan import Scan
from cupyrecon.mri.trajectory import recognise_units, spatial_components
from cupyrecon.parameters import require_known
from cupyrecon.prepare import prepare_for_load


def _open(path: Path, options: LoadOptions) -> Scan:
    kind, group = format_of(path), None
    if kind == "hdf5":
        with hdf5.open_hdf5(path) as file:
            group = group_of(file)
    if kind == "twix" or group:
        return open_raw_scan(open_ismrmrd(path, group) if group else open_twix(path), options)
    return open_array_scan(open_container(path), options)


def _completed(acquisition: Acquisition, options: LoadOptions) -> Acquisition:
    """Checked, with what the options add. A trajectory's units are recognised if none are named."""
    if acquisition.traj_units is None:
        shape = options.shape or acquisition.shape
        units = options.traj_units
        traj = acquisition.traj
        grid = shape
        if grid is None and traj is not None and acquisition.sens is not None:
            grid = grid_of_maps(acquisition.sens.shape, acquisition.kspace.shape[1], traj)
        if traj is not None and grid and not units and traj.size and np.isfinite(traj).all():
            traj = spatial_components(traj, tuple(grid))
            units = recognise_units(traj, tuple(grid)) if traj.shape[-1] == len(grid) else None
        acquisition = replace(acquisition, shape=shape, traj=traj, traj_units=units)
    return acquisition.checked()


def _with_options(part: Acquisition, options: LoadOptions) -> Acquisition:
    voxel_size = options.voxel_size or part.placement.voxel_size
    return replace(part, options=options, placement=replace(part.placement, voxel_size=voxel_size))


def _naming(path: Path, scan: Scan) -> Scan:
    """`scan`, with the file's name in any error that reading a part raises."""

    def read(part: int) -> Acquisition:
        with reading(path):
            acquisition = scan[part]
        return replace(acquisition, as_loaded=acquisition.kspace)

    return Scan(scan.format, scan.indices, read, scan.notes)


def load_options(values: dict[str, Any]) -> LoadOptions:
    require_known(values, LoadOptions.names(), "there is no option")
    return LoadOptions(**values)


def input_files(path: Path, options: LoadOptions) -> list[Path]:
    """Every file that `open_scan` would read."""
    named = [
        path,
        *(split_reference(text)[0] for role in FILE_OPTIONS if (text := getattr(options, role))),
    ]
    is_pair = [file.suffix.lower() in (".cfl", ".hdr") or not file.is_file() for file in named]
    return [
        f
        for file, paired in zip(named, is_pair, strict=True)
        for f in (pair_of(file) if paired and pair_of(file)[1].exists() else [file])
    ]


def _assembled(path: Path, options: LoadOptions) -> Scan:
    with reading(path):
        scan = _open(path, options).mapped(lambda part: _completed(part, options))
        if scan.may_be_stack and not options.keep_3d:
            scan = with_stacks_split(scan)
    scan = scan.mapped(lambda part: _with_options(part, options))
    return scan.with_slices_joined() if options.edition > 1 else scan


def open_scan(path: Path, options: LoadOptions) -> Scan:
    """The scan's parts, read and assembled, but not yet prepared."""
    return _naming(path, _assembled(path, options))


def load(path: str | os.PathLike[str], **options: Any) -> Scan:
    """Open a scan: ISMRMRD, Siemens twix, MATLAB, fastMRI, BART or NumPy.

    Returns a sequence with a part for each slice, echo and set. A part is read, and prepared, when
    it is asked for; pass it to `reconstruct`. It has `kspace`, `mask`, `traj` and `sens`.

    `options` are those of `cupyrecon recon` for reading, with underscores: `sens="maps.cfl"`,
    `axes="x,y,coil,frame"`, `spokes_per_frame=21`.
    """
    scan = _assembled(Path(path), load_options(options))
    return _naming(Path(path), scan.mapped(lambda part: prepare_for_load(part, NumpyBackend())))
