"""Non-Cartesian scans whose samples stay in their file until some are wanted."""

import mmap
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.readouts import along_readout, as_readouts
from cupyrecon.resources import require_memory


def _forget_pages(array: HostArray) -> None:
    """What has been read of a mapped file counts as the process's memory until it is given back."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def hollowed(scan: Acquisition) -> Acquisition:
    """As `as_readouts`, which may have to copy k-space, but with a `fetch` instead."""
    if scan.fetch:
        return scan
    values = np.moveaxis(scan.kspace, along_readout(scan) + 1, -1)

    def fetch(frame: HostArray, place: HostArray) -> HostArray:
        index, coils = np.unravel_index(place, values.shape[2:-1] or (1,)), []
        for coil in range(values.shape[1]):
            coils.append(values[:, coil][(frame, *index[: values.ndim - 3])])
            _forget_pages(values)
        return np.stack(coils, axis=-2)

    outline = np.broadcast_to(np.zeros((), values.dtype), scan.kspace.shape)
    return replace(as_readouts(replace(scan, kspace=outline)), fetch=fetch)


def filled(scan: Acquisition) -> Acquisition:
    """With its samples read."""
    if scan.fetch is None:
        return scan
    require_memory(2 * scan.kspace.nbytes, "its k-space")
    values = scan.fetch(*np.indices(scan.taken.shape[:2]))
    values *= scan.taken[:, :, None]
    return replace(scan, kspace=values.swapaxes(1, 2), fetch=None)
