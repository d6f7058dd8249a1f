"""Encodings with a basis, against the series written out."""

import numpy as np
import pytest

from cupyrecon.backend.location import on_host
from cupyrecon.operators.subspace import CartesianSubspace, NonCartesianSubspace, Subspace
from tests.helpers import dft, error, noise, off_grid

GRID, FRAMES = (8, 10), 7
MAPS = noise(3, *GRID, seed=1) / 4


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", ["lines", "points", "spokes", "one trajectory"])
def test_forward_adjoint_and_normal(backend, kind, is_complex):
    basis, rng = noise(FRAMES, 3, seed=2), np.random.default_rng(0)
    subspace, maps = Subspace.of(basis if is_complex else basis.real), backend.to_device(MAPS)
    x = noise(3, *GRID)
    coil_images = np.tensordot(subspace.curves, x, 1)[:, None] * MAPS
    if kind in ("lines", "points"):
        mask = rng.random((FRAMES, 1 if kind == "lines" else GRID[0], GRID[1])) < 0.6
        encoding = CartesianSubspace(subspace, GRID, mask, maps, backend, complex)
        expected, weights = dft(coil_images) * mask[:, None], encoding.weights
    else:
        traj = rng.uniform(-4, 4, (FRAMES if kind == "spokes" else 1, 2, 9, 2))
        mask = rng.random((FRAMES, 2, 9)) < 0.9
        encoding = NonCartesianSubspace(subspace, GRID, traj, mask, maps, backend, complex)
        expected = off_grid(coil_images, np.broadcast_to(traj, (*mask.shape, 2))) * mask[:, None]
        weights = encoding.weights.reshape(mask.shape)[:, None]
    assert error(on_host(encoding.forward(backend.to_device(x))), expected) < 1e-10
    back = backend.to_host(encoding.adjoint(expected))
    assert np.vdot(x, back) == pytest.approx(np.sum(weights * np.abs(expected) ** 2))
    out = backend.xp.empty(x.shape, complex)
    encoding.plan_normal()(backend.to_device(x), out)
    assert error(backend.to_host(out), back) < 1e-10


def test_the_curves_span_the_basis_and_keep_the_rms():
    basis = noise(FRAMES, 3) * [1, 1e3, 1e-3]
    subspace = Subspace.of(basis)
    assert error(basis @ subspace.to_basis, subspace.curves) < 1e-12
    assert error(subspace.curves.conj().T @ subspace.curves, np.eye(3) * FRAMES / 3) < 1e-12
