"""Mixing a scan's coils into others."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.mri.acquisition import Acquisition


def mix_coils(matrix: HostArray, array: Array, axis: int) -> HostArray:
    """`matrix`, (new coils, coils), applied along the coil `axis` of `array`, on the host."""
    matrix = matrix.astype(np.promote_types(array.dtype, np.complex64))
    return np.moveaxis(np.tensordot(matrix, on_host(array), (1, axis)), 0, axis)


def mixed(scan: Acquisition, matrix: HostArray | None, backend: Backend) -> Acquisition:
    """With `matrix` applied to k-space, maps, calibration lines and the noise scan alike."""
    if matrix is None:
        return scan
    home, (frames, _, *samples) = home_of(scan.kspace, backend), scan.kspace.shape
    dtype = np.promote_types(scan.kspace.dtype, np.complex64)
    kspace, mixer = (
        home.xp.empty((frames, len(matrix), *samples), dtype),
        home.to_device(matrix, dtype),
    )
    for frame in range(frames):
        kspace[frame] = home.xp.tensordot(mixer, scan.kspace[frame], 1)
    coil_axes = {"sens": -1 - len(scan.grid), "calibration": 0, "noise": 0}
    companions = {
        name: mix_coils(matrix, array, axis)
        for name, axis in coil_axes.items()
        if (array := getattr(scan, name)) is not None
    }
    unmixing = np.linalg.pinv(matrix)
    unmixing = unmixing if scan.unmixing is None else scan.unmixing @ unmixing
    return replace(scan, kspace=kspace, unmixing=unmixing, **companions)  # type: ignore[arg-type]
