"""Mixing a scan's coils into others."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.acquisition import Acquisition


def mixed(acquisition: Acquisition, matrix: HostArray) -> Acquisition:
    """With `matrix`, (new coils, coils), applied to k-space, maps and calibration lines alike."""

    def mix(coils: HostArray | None) -> HostArray | None:
        dtype = None if coils is None else np.promote_types(coils.dtype, np.complex64)
        return None if coils is None else np.tensordot(matrix.astype(dtype), coils, 1)

    old = acquisition.kspace
    kspace = np.empty(
        (len(old), len(matrix), *old.shape[2:]), np.promote_types(old.dtype, np.complex64)
    )
    for index, frame in enumerate(old):
        kspace[index] = mix(frame)
    return replace(
        acquisition,
        kspace=kspace,
        sens=mix(acquisition.sens),
        calibration=mix(acquisition.calibration),
    )
