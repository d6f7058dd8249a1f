"""Which samples hold data."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.errors import InputError
from cupyrecon.mri.padding import sampled_along
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import stays_at_centre
from cupyrecon.prepare.empty import STILL


def _bounding_box(nonzero: HostArray) -> HostArray:
    """The smallest box of the grid that holds the `nonzero` samples of every frame."""
    box = np.ones((1,) * nonzero.ndim, bool)
    for axis in range(1, nonzero.ndim):
        lines = sampled_along(nonzero, axis)
        inside = np.maximum.accumulate(lines) & np.maximum.accumulate(lines[::-1])[::-1]
        box = box & inside.reshape(-1, *[1] * (nonzero.ndim - 1 - axis))
    return box


def _mask(scan: ScanPart, nonzero: HostArray) -> HostArray | None:
    on_grid = scan.traj is None
    if not scan.options.recipe.masks_zero_samples:
        return nonzero if on_grid and scan.mask is None else scan.mask
    # Zeros fill frames that have fewer spokes than others, and pad a grid whatever its mask says.
    held = _bounding_box(nonzero) if on_grid and scan.mask is not None else nonzero
    if not on_grid and scan.options.recipe.masks_still_readouts:
        held = held & ~stays_at_centre(scan)
        if not (held & scan.taken).any():
            raise InputError(STILL)
    if scan.weights is not None:
        held = held & (scan.weights > 0)
    return scan.mask if held.all() else scan.taken & held


def find_samples(scan: ScanPart, backend: Backend) -> ScanPart:
    """With a mask of the samples that hold data, and a gain that brings the largest to 1."""
    kspace = scan.kspace
    if scan.traj is not None or backend.name != "cuda":  # the NUFFT runs on the host
        kspace = on_host(kspace)
    home = home_of(kspace, backend)

    def peaks_and_nonzero(frames: slice) -> tuple[Array, Array]:
        sizes = home.xp.abs(kspace[frames])
        return sizes.max(axis=(0, *range(2, kspace.ndim))), sizes.max(axis=1) > 0

    peaks, nonzero = map(list, zip(*home.map_frames(peaks_and_nonzero, kspace), strict=True))
    coil_peaks = home.to_host(home.xp.stack(peaks)).astype(float).max(axis=0)
    if not np.isfinite(coil_peaks).all():
        coil = np.flatnonzero(~np.isfinite(coil_peaks))[0]
        raise InputError(f"k-space holds NaN or infinity, first in coil {coil}")
    if not coil_peaks.any():
        raise InputError("k-space is all zeros")
    holds_data = home.to_host(home.xp.concatenate(nonzero))
    if not (holds_data & (scan.trust != 0)).any():
        raise InputError("k-space is zero wherever the mask selects it")
    return replace(
        scan.with_stage(gain=1 / float(coil_peaks.max())),
        kspace=kspace,
        mask=_mask(scan, holds_data),
        weights=scan.weights if scan.options.recipe.uses_sample_weights else None,
    )
