"""The CPU's own gridding of planes, against the exact DFT."""

import finufft
import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import CpuBackend
from cupyrecon.operators.noncartesian import NonCartesianEncoding
from tests.helpers import dft_rows, error, noise

pytestmark = pytest.mark.usefixtures("no_finufft")


@pytest.fixture
def no_finufft(monkeypatch):
    monkeypatch.delattr(finufft, "Plan")


def points_on(grid, count):
    """In cycles: anywhere, on whole and half cells, on the edge of k-space, and beyond it."""
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 2)) * grid
    points[:4] = np.round(2 * points[:4]) / 2
    points[4:8] = np.array([[0, 0], [0.5, -0.5], [-0.5, 0.5], [1.3, -2.2]]) * grid
    return points


@pytest.mark.parametrize("instructions", ["baseline", None])
@pytest.mark.parametrize("coils", [1, 9])
@pytest.mark.parametrize("grid", [(1, 5), (2, 2), (16, 32), (19, 43), (300, 3)], ids=str)
def test_both_ways_are_the_dft(grid, coils, instructions):
    points, backend = points_on(grid, 101), CpuBackend(instructions=instructions)
    matrix, angles = dft_rows(points, grid) * np.prod(grid) ** 0.5, 2 * np.pi * points / grid
    images, samples = noise(coils, *grid, dtype="F"), noise(coils, len(points), seed=1, dtype="F")
    gridding = backend.gridding((1, *grid), np.complex64, coils, len(points))
    assert error(gridding.to_samples(angles, images), images.reshape(coils, -1) @ matrix.T) < 1e-5
    expected = (samples @ matrix.conj()).reshape(images.shape)
    assert error(gridding.to_grid(angles, samples), expected) < 1e-5


@pytest.mark.parametrize("grid", [(1, 5), (8, 8), (13, 6)], ids=str)
def test_densities_and_the_normal_operator_are_those_of_the_dft(grid):
    points, x = points_on(grid, 60), noise(1, *grid, dtype="F")
    encoding = NonCartesianEncoding(x.shape, points[None], None, None, CpuBackend(), "F")
    rows, seen = dft_rows(points, grid), np.empty_like(x)
    weights = 1 / (np.abs(rows @ rows.conj().T) ** 2).sum(axis=1)
    assert error(encoding.weights[0], weights) < 1e-5
    encoding.plan_normal()(x, seen)
    assert error(seen.ravel(), rows.conj().T @ (weights * (rows @ x.ravel()))) < 1e-5


def test_an_encoding_with_a_basis_and_sets_of_maps_is_the_dft():
    grid, coils, frames = (7, 6), 8, 3
    traj = np.random.default_rng(0).uniform(-0.5, 0.5, (frames, 20, 2)) * grid
    maps, basis = noise(2, coils, *grid), noise(frames, 2, seed=1)
    encoding = cr.Encoding((frames, *grid), traj=traj, sens=maps, basis=basis, backend="cpu")
    rows = np.stack([dft_rows(points, grid) for points in traj])
    matrix = np.einsum("tmv,scv,tk->tcmskv", rows, maps.reshape(2, coils, -1), basis)
    x, y = (noise(*own, seed=2, dtype="F") for own in (encoding.image_shape, encoding.data_shape))
    matrix = matrix.reshape(y.size, x.size)
    assert error(encoding(x).ravel(), matrix @ x.ravel()) < 1e-5
    assert error(encoding.adjoint(y).ravel(), y.ravel() @ matrix.conj()) < 1e-5


def test_an_encoding_gives_the_same_bits_on_any_number_of_threads():
    grid, coils = (60, 50), 20  # enough for the threads to share the coils
    points, maps = points_on(grid, 50), noise(coils, *grid, dtype="F")
    x, y = noise(1, *grid, seed=1, dtype="F"), noise(1, coils, len(points), seed=2, dtype="F")
    points[7] = 0  # an Encoding refuses a trajectory that leaves k-space
    one, several = (
        cr.Encoding(x.shape, traj=points[None], sens=maps, backend=CpuBackend(threads))
        for threads in (1, 3)
    )
    expected = (maps * x).reshape(coils, -1) @ dft_rows(points, grid).T
    assert error(one(x)[0], expected) < 1e-5
    assert np.array_equal(one(x), several(x))
    assert np.array_equal(one.adjoint(y), several.adjoint(y))


def test_a_reconstruction_grids_its_coils_alike_on_any_number_of_threads():
    grid, coils, frames = (12, 10), 4, 10
    traj = np.random.default_rng(0).uniform(-0.5, 0.5, (frames, 30, 2)) * grid
    maps, y = noise(coils, *grid, dtype="F"), noise(frames, coils, 30, seed=1, dtype="F")
    one, many = (
        NonCartesianEncoding((frames, *grid), traj, None, maps, CpuBackend(n), "F", balanced=False)
        for n in (1, 8)
    )
    assert np.array_equal(one.adjoint(y), many.adjoint(y))
