"""Formulas written out slowly, and small scans, for tests to compare with."""

import functools
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from cupyrecon.api.scans import checked_part
from cupyrecon.backend import NumpyBackend
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.prepare import prepare

DTYPES = [np.complex64, np.complex128]
CUPYRECON = [sys.executable, "-m", "cupyrecon"]


def noise(*shape, seed=0, dtype=complex):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(dtype)


def error(value, expected):
    value, expected = np.asarray(value, complex), np.asarray(expected, complex)
    assert value.shape == expected.shape
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)


def tolerance(dtype):
    return 2e-5 if dtype == np.complex64 else 1e-11


def dft_rows(points, grid):
    """The unitary DFT at `points`, (count, ndim), as a matrix on the flattened grid."""
    pixels = np.indices(grid).reshape(len(grid), -1).T - np.array(grid) // 2
    return np.exp(-2j * np.pi * (points / grid) @ pixels.T) / np.sqrt(np.prod(grid))


def grid_points(grid):
    return np.indices(grid).reshape(len(grid), -1).T - np.array(grid) // 2


def dft(images, ndim=2):
    """The centred DFT of the last axes, from its definition."""
    for axis in range(-ndim, 0):
        size = images.shape[axis]
        images = np.moveaxis(
            np.moveaxis(images, axis, -1) @ dft_rows(grid_points((size,)), (size,)), -1, axis
        )
    return images


def p_shrink(x, threshold, p, magnitude=None):
    magnitude = np.abs(x) if magnitude is None else magnitude
    return x * np.maximum(0, 1 - (threshold / np.maximum(magnitude, 1e-30)) ** (2 - p))


def shrink_by_svd(matrix, threshold, p):
    left, values, right = np.linalg.svd(matrix.astype(complex), full_matrices=False)
    return (left * p_shrink(values, threshold, p)[..., None, :]) @ right


def difference_matrices(shape, time_weight=1.0, periodic_time=False):
    matrices = []
    for axis, size in enumerate(shape):
        own = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
        if axis == 0:
            own[-1] *= periodic_time
            own *= time_weight
        matrices.append(
            functools.reduce(
                np.kron, [own if a == axis else np.eye(n) for a, n in enumerate(shape)]
            )
        )
    return matrices


def as_matrix(apply, shape, backend, dtype=complex):
    """The matrix of a (x, out) map."""
    columns = []
    for unit in np.eye(int(np.prod(shape))):
        out = backend.xp.empty(shape, dtype)
        apply(backend.to_device(unit.reshape(shape), dtype), out)
        columns.append(backend.to_host(out).ravel())
    return np.array(columns).T


@functools.cache
def small_scan(pattern="lines", coils=4, size=32, frames=8, per_frame=12, level=0.01):
    """A truth and a scan of it, both read-only: nothing may modify its inputs."""
    truth = perfusion_phantom(size, frames)
    scan = simulate(truth, pattern, per_frame, coils, level)
    for array in (truth, scan.kspace, scan.mask, scan.traj, scan.sens):
        if array is not None:
            array.flags.writeable = False
    return truth, scan


def tool(name, *arguments, **options):
    """Run another program, or skip the test if it is not installed."""
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return subprocess.run(
        [name, *map(str, arguments)], capture_output=True, text=True, **({"check": True} | options)
    )


def prepared(scan, backend=None, **options):
    """The scan after every step of preparation."""
    return prepare(checked_part(scan, {}, options), backend or NumpyBackend())


def magnitude_error(image, truth):
    return error(np.abs(image), np.abs(truth))


def loop_coils(coils, grid, distance=1.05, radius=0.25):
    """The maps of small loops on a square around the grid, with unit root sum of squares."""
    turns = np.exp(2j * np.pi * (np.arange(coils) + 0.3) / coils)
    centres = distance * turns / np.maximum(np.abs(turns.real), np.abs(turns.imag))
    rows, columns = (np.linspace(-1, 1, n) for n in grid)
    offsets = rows[:, None] + 1j * columns - centres[:, None, None]
    maps = offsets / np.abs(offsets) / (radius**2 + np.abs(offsets) ** 2) ** 1.5
    return maps / np.linalg.norm(maps, axis=0)


def off_grid(coil_images, traj):
    """The exact DFT of (frames, coils, rows, columns) at (frames, spokes, samples, 2)."""
    down, across = (
        np.exp(-2j * np.pi * traj[..., [axis]] * (np.arange(n) - n // 2) / n) / np.sqrt(n)
        for axis, n in enumerate(coil_images.shape[2:])
    )
    along_rows = across[:, None] @ coil_images.swapaxes(2, 3)[:, :, None]
    return (along_rows * down[:, None]).sum(axis=-1)


def with_noise(kspace, level=0.002, seed=0):
    return (kspace + level * noise(*kspace.shape, seed=seed)).astype(np.complex64)


@functools.cache
def folded_scan(frames=4, coils=6, distance=1.4):
    """A body 64 wide in a field of view of 48: its coil images, and k-space of every other line."""
    body = np.repeat(perfusion_phantom(64, 8)[4 : 4 + frames, None, 8:56], coils, axis=1)
    wide = body * loop_coils(coils, (48, 64), distance, 0.6)
    folded = wide[..., 8:56].copy()
    folded[..., :8] += wide[..., 56:]
    folded[..., -8:] += wide[..., :8]
    lines = np.arange(48)
    mask = ((lines + np.arange(frames)[:, None]) % 2 == 0) | (np.abs(lines - 24) < 5)
    return folded, with_noise(dft(folded)) * mask[:, None, None]


def wait_for(condition):
    for _ in range(20_000):
        if found := condition():
            return found
        time.sleep(0.005)
    pytest.fail("it never happened")
