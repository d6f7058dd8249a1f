"""The MRI operators, against the DFT written out as a matrix."""

import numpy as np
import pytest

from cupyrecon.operators.cartesian import CartesianEncoding
from cupyrecon.operators.noncartesian import NonCartesianEncoding
from tests.helpers import DTYPES, dft_rows, error, grid_points, noise, tolerance

GRIDS = [(8, 6), (7, 9), (17, 4), (4, 5, 3)]


def check(encoding, matrices, weights, maps, allowed):
    """`matrices` and `weights` are each frame's DFT and sample weights."""
    backend, dtype = encoding.backend, encoding.dtype
    x = noise(*encoding.shape, dtype=dtype)
    seen = (x[:, None] * maps).reshape(len(x), len(maps), -1)
    expected = np.einsum("tsv,tcv->tcs", matrices, seen)
    data = backend.to_host(backend.to_device(encoding.forward(backend.to_device(x))))
    assert error(data.reshape(expected.shape), expected) < allowed

    y = noise(*data.shape, seed=1, dtype=dtype)
    back = backend.to_host(encoding.adjoint(y))
    weighted = y.reshape(expected.shape) * weights[:, None]
    assert np.vdot(back, x) == pytest.approx(np.vdot(weighted, expected), rel=10 * allowed)

    out = backend.xp.empty(x.shape, dtype)
    (normal := encoding.plan_normal())(backend.to_device(x), out)
    exact = np.einsum(
        "tsv,ts,tcs,cv->tv", matrices.conj(), weights, expected, maps.reshape(len(maps), -1).conj()
    )
    assert error(backend.to_host(out), exact.reshape(x.shape)) < allowed
    assert error(backend.to_host(out), backend.to_host(encoding.adjoint(data))) < 2 * allowed

    stacked = np.einsum("tsv,ts,cv->tcsv", matrices, weights**0.5, maps.reshape(len(maps), -1))
    largest = (
        np.linalg.norm(stacked.reshape(len(x), -1, stacked.shape[-1]), 2, axis=(1, 2)).max() ** 2
    )
    assert encoding.norm(normal) >= largest * (1 - allowed)


def maps_for(coils, grid, backend, dtype):
    if coils == 1:
        return np.ones((1, *grid)), None
    maps = noise(coils, *grid, seed=2, dtype=dtype)
    maps /= np.linalg.norm(maps, axis=0)
    return maps, backend.to_device(maps)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("coils", "lines"), [(1, False), (3, False), (3, True)])
@pytest.mark.parametrize("grid", GRIDS)
def test_cartesian(backend, grid, coils, lines, dtype):
    mask = np.random.default_rng(0).random((2, 1 if lines else grid[0], *grid[1:])) < 0.6
    maps, on_device = maps_for(coils, grid, backend, dtype)
    weights = np.broadcast_to(mask, (2, *grid)).reshape(2, -1) * 1.0
    matrices = weights[..., None] * dft_rows(grid_points(grid), grid)
    check(
        CartesianEncoding((2, *grid), mask, on_device, backend, dtype),
        matrices,
        weights,
        maps,
        tolerance(dtype),
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("coils", "patterns"), [(1, 2), (3, 2), (3, 1)])
@pytest.mark.parametrize("grid", GRIDS)
def test_non_cartesian(backend, grid, coils, patterns, dtype):
    rng = np.random.default_rng(0)
    traj = rng.uniform(-0.52, 0.52, (patterns, 5, 11, len(grid))) * grid
    mask = rng.random((patterns, 5, 11)) < 0.9
    maps, on_device = maps_for(coils, grid, backend, dtype)
    encoding = NonCartesianEncoding((2, *grid), traj, mask, on_device, backend, dtype)
    matrices = np.array([dft_rows(points.reshape(55, -1), grid) for points in traj]) * mask.reshape(
        -1, 55, 1
    )
    crowding = (np.abs(matrices @ matrices.conj().swapaxes(1, 2)) ** 2).sum(axis=2)
    assert error(encoding.weights * crowding, mask.reshape(-1, 55)) < 0.02
    matrices, weights = (
        np.broadcast_to(a, (2, *a.shape[1:])) for a in (matrices, encoding.weights)
    )
    check(encoding, matrices, weights, maps, 3 * tolerance(dtype))
