"""Mixing a scan's coils into others."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.mri.part import ScanPart


def mix_coils(matrix: HostArray, array: Array, axis: int) -> HostArray:
    """`matrix`, (new coils, coils), applied along the coil `axis` of `array`, on the host."""
    matrix = matrix.astype(np.promote_types(array.dtype, np.complex64))
    return np.moveaxis(np.tensordot(matrix, on_host(array), (1, axis)), 0, axis)


def mixed(scan: ScanPart, matrix: HostArray | None, backend: Backend) -> ScanPart:
    """With `matrix` applied to k-space, maps, reference lines and the noise scan alike."""
    if matrix is None:
        return scan
    home, (frames, _, *samples) = home_of(scan.kspace, backend), scan.kspace.shape
    dtype = np.promote_types(scan.kspace.dtype, np.complex64)
    kspace, mixer = (
        home.xp.empty((frames, len(matrix), *samples), dtype),
        home.to_device(matrix, dtype),
    )

    def mix(some: slice) -> None:
        for frame in range(some.start, some.stop):
            kspace[frame] = home.xp.tensordot(mixer, scan.kspace[frame], 1)

    home.map_frames(mix, scan.kspace)

    def alike(array: Array | None, axis: int) -> HostArray | None:
        return None if array is None else mix_coils(matrix, array, axis)

    lines = alike(scan.auxiliary.reference_lines, 0)
    single_band = tuple(mixed(own, matrix, backend) for own in scan.auxiliary.single_band)
    unmixing = np.linalg.pinv(matrix)
    unmixing = unmixing if scan.stage.unmixing is None else scan.stage.unmixing @ unmixing
    return replace(
        scan.with_stage(unmixing=unmixing),
        kspace=kspace,
        sens=alike(scan.sens, -1 - len(scan.grid)),
        noise=alike(scan.noise, 0),
        auxiliary=replace(scan.auxiliary, reference_lines=lines, single_band=single_band),
    )
