"""Non-Cartesian scans whose samples stay in their file until some are wanted."""

import math
import mmap
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import along_readout, with_kspace_as_readouts
from cupyrecon.mri.unread import UnreadKspace
from cupyrecon.resources import require_memory


def _forget_pages(array: HostArray) -> None:
    """What has been read of a mapped file counts as the process's memory until it is given back."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def left_in_file(scan: ScanPart) -> ScanPart:
    """As `as_readouts`, which may have to copy k-space, but reading nothing."""
    if isinstance(scan.kspace, UnreadKspace):
        return scan
    axis = along_readout(scan)
    values = np.moveaxis(scan.kspace, axis + 1, -1)

    def fetch(frame: HostArray, place: HostArray) -> HostArray:
        index, coils = np.unravel_index(place, values.shape[2:-1] or (1,)), []
        for coil in range(values.shape[1]):
            coils.append(values[:, coil][(frame, *index[: values.ndim - 3])])
            _forget_pages(values)
        return np.stack(coils, axis=-2)

    shape = (*values.shape[:2], math.prod(values.shape[2:-1]), values.shape[-1])
    return with_kspace_as_readouts(scan, UnreadKspace(shape, values.dtype, fetch), axis)


def in_memory(scan: ScanPart) -> ScanPart:
    """With its samples read."""
    if not isinstance(scan.kspace, UnreadKspace):
        return scan
    require_memory(2 * scan.kspace.nbytes, "its k-space")
    values = scan.kspace.read(*np.indices(scan.taken.shape[:2]))
    values *= scan.taken[:, :, None]
    return replace(scan, kspace=values.swapaxes(1, 2))
