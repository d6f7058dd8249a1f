"""Formulas written out slowly, and small scans, for tests to compare with."""

import functools
import shutil
import subprocess
import sys

import numpy as np
import pytest

from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate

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
