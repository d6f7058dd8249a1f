"""Simulated scans of an image series."""

import numpy as np

from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.mri import sampling
from cupyrecon.mri.part import ScanPart
from cupyrecon.operators.model import ForwardModel

PATTERNS = ("radial", "golden", "lines", "grid-radial")


def ring_of_coils(coils: int, grid: Shape) -> HostArray:
    """Smooth maps (coils, *grid) of receivers around the object, with unit root sum of squares."""
    rows, columns, *depth = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij")
    maps = []
    for coil in range(coils):
        angle = 2 * np.pi * (coil + 0.3) / coils
        down, across = rows - 1.4 * np.cos(angle), columns - 1.4 * np.sin(angle)
        along = depth[0] - 0.6 * (-1) ** coil if depth else 0
        distance2 = 0.3 + down**2 + across**2 + along**2
        maps.append(np.exp(1j * np.arctan2(down, across)) * distance2**-1.25)
    normalised: HostArray = np.array(maps) / np.linalg.norm(maps, axis=0)
    return normalised


def complex_noise(shape: Shape, rng: np.random.Generator) -> HostArray:
    """With unit variance in each of its two parts."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def simulate(
    series: HostArray,
    pattern: str = "radial",
    per_frame: int = 20,
    coils: int = 1,
    noise: float = 0.01,
    seed: int = 0,
) -> ScanPart:
    """Sample `series`, (frames, *grid), with `per_frame` spokes or lines in each frame.

    `noise` is the deviation in each sample, over the series' RMS.
    """
    frames, grid = len(series), series.shape[1:]
    if len(grid) != 2 and (pattern, len(grid)) != ("lines", 3):
        raise InputError(f"the pattern {pattern!r} does not fit a series of shape {series.shape}")
    if not np.isfinite(series).all():
        raise InputError("the series holds NaN or infinity")
    if pattern == "lines" and per_frame > np.prod(grid[1:]):
        raise InputError(f"{per_frame} lines were asked for, but the grid has {np.prod(grid[1:])}")
    rng, backend = np.random.default_rng(seed), NumpyBackend()
    dtype = np.complex128 if series.dtype == np.complex128 else np.complex64
    sens = ring_of_coils(coils, grid).astype(dtype) if coils > 1 else None
    mask = traj = None
    if pattern == "lines":
        mask = sampling.random_lines(frames, per_frame, grid, rng)
    elif pattern == "golden":
        traj = sampling.golden_spokes(frames, per_frame, grid)
    else:
        traj = sampling.rotated_spokes(frames, per_frame, grid, rng)
        if pattern == "grid-radial":
            mask, traj = sampling.nearest_grid_points(traj, grid), None
    taken = np.ones(1, bool) if mask is None else mask
    encoding = ForwardModel(series.shape, traj).encoding(taken, sens, backend, dtype)
    kspace = encoding.forward(series.astype(dtype))
    deviation = noise * float(np.linalg.norm(series.astype(complex))) / np.sqrt(2 * series.size)
    for index, frame in enumerate(kspace):
        added = deviation * complex_noise(frame.shape, rng)
        frame += added if mask is None else added * mask[index]
    return ScanPart(kspace, mask, traj, sens, grid)
