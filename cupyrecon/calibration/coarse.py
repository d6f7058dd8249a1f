"""Smaller scans to estimate a field from: fewer frames, or a lower resolution."""

import math
from dataclasses import replace

import numpy as np

from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.mri.field_maps import resampled
from cupyrecon.mri.options import Preparation
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.pooling import pooled_frames
from cupyrecon.mri.readouts import as_readouts, with_only

_RIM = 4  # frequencies. Coil maps and the field spread a sample's signal this far


def readout_seconds(scan: ScanPart) -> float:
    """The span of the samples' times."""
    return float(np.ptp(np.asarray(scan.physics.sample_times)))


def as_plain_series(scan: ScanPart) -> ScanPart:
    """With no basis and no second time axis, and with none of its grid cropped off."""
    placement = replace(scan.placement, crop=None, second_time=None)
    options = Preparation(edition=scan.options.edition)
    return replace(scan, basis=None, options=options, placement=placement)


def within_window(scan: ScanPart, side: int) -> ScanPart:
    """A non-Cartesian scan on a grid of at most `side` voxels an axis, over the same field."""
    scan, grid = as_readouts(as_plain_series(scan)), tuple(min(n, side) for n in scan.grid)
    reach = [n if n == whole else n / 2 - _RIM for n, whole in zip(grid, scan.grid, strict=True)]
    scan = with_only(scan, (np.abs(np.asarray(scan.traj)) <= reach).all(axis=-1))
    return replace(
        scan,
        sens=None if scan.sens is None else resampled(on_host(scan.sens), grid),
        shape=grid,
        physics=scan.physics.with_field(lambda own: resampled(own, grid)),
    )


def _cells_covered(scan: ScanPart) -> HostArray:
    """By each frame of a scan that is laid out as readouts: their length, in grid steps."""
    steps = np.linalg.norm(np.diff(np.asarray(scan.traj), axis=2), axis=-1)
    return np.asarray(
        (np.minimum(steps, 1) * (scan.taken[..., 1:] & scan.taken[..., :-1])).sum(axis=(1, 2))
    )


def brightest_runs(scan: ScanPart, fullness: float, count: int) -> ScanPart:
    """Up to `count` frames, each pooled from as many neighbours as give `fullness` times the
    samples of a full scan. Each is the brightest of its share of the series."""
    frames, needed = len(scan.kspace), fullness * math.prod(scan.grid) * scan.slices
    length = int(np.clip(round(needed / max(1, _cells_covered(scan).mean())), 1, frames))
    energies = [
        (squared(k * scan.gain) * taken).sum()
        for k, taken in zip(scan.kspace, scan.taken, strict=True)
    ]
    # A run counts by its faintest frame, so that none lies across a sudden change.
    least = np.lib.stride_tricks.sliding_window_view(np.array(energies), length).min(axis=1)
    group, shares = (
        np.full(frames, -1),
        np.array_split(np.arange(frames), min(count, frames // length)),
    )
    for number, share in enumerate(shares):
        first = share[0] + int(least[share[0] : share[-1] + 2 - length].argmax())
        group[first : first + length] = number
    return pooled_frames(scan, group, len(shares))
