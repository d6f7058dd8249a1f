"""With convex penalties, each solver must reach the optimum that another algorithm finds."""

import functools

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import (
    dft,
    dft_rows,
    difference_matrices,
    error,
    grid_points,
    noise,
    shrink_by_svd,
)

SHAPE, SIZE = (4, 6, 5), 2 + 30**0.5  # √frames + √voxels
CONVEX = {
    "p_rank": 1,
    "p_tv": 1,
    "block": None,
    "rank_weight": 0.02,
    "tolerance": 1e-10,
    "time_weight": 1,
}


@functools.cache
def scan(coils):
    truth = np.ones(SHAPE) * np.linspace(1, 2, 4)[:, None, None]
    truth[:, 2:4, 1:4] += 1
    mask = np.random.default_rng(0).random(SHAPE) < 0.6
    maps = noise(coils, *SHAPE[1:]) if coils > 1 else np.ones((1, *SHAPE[1:]))
    maps = maps / np.linalg.norm(maps, axis=0)
    return (
        (dft(truth[:, None] * maps) + 0.1 * noise(4, coils, 6, 5, seed=1)) * mask[:, None],
        mask,
        maps,
    )


@functools.cache
def primal_dual_optimum(coils, scale, tv_weight, knee):
    """Chambolle and Pock's algorithm on dense matrices. `knee` rounds total variation off."""
    kspace, mask, maps = scan(coils)
    frame = np.concatenate([dft_rows(grid_points(SHAPE[1:]), SHAPE[1:]) * s.ravel() for s in maps])
    forward = np.kron(np.eye(4), frame) * np.broadcast_to(mask[:, None], kspace.shape).reshape(
        -1, 1
    )
    data, gradient, step = kspace.ravel() / scale, np.concatenate(difference_matrices(SHAPE)), 0.27
    adjoint, gradient = forward.conj().T.copy(), gradient.astype(complex)
    x, ahead, residual, flux = np.zeros(120, complex), np.zeros(120), 0, 0
    for _ in range(6000):
        residual = (residual + step * (forward @ ahead - data)) / (1 + step)
        flux = (flux + step * (gradient @ ahead).reshape(3, -1)) / (1 + step * knee / tv_weight)
        flux /= np.maximum(1, np.linalg.norm(flux, axis=0) / tv_weight)
        moved = x - step * (adjoint @ residual + gradient.T @ flux.ravel())
        following = shrink_by_svd(moved.reshape(4, -1), step * 0.02 * SIZE, 1).ravel()
        x, ahead = following, 2 * following - x
    return x.reshape(SHAPE) * scale


def run(coils, **parameters):
    kspace, mask, maps = scan(coils)
    return cr.reconstruct(
        kspace, mask=mask, sens=maps, method=cr.KtSLR(**CONVEX | parameters), precision="double"
    )


@pytest.mark.parametrize("coils", [1, 2])
def test_admm_reaches_the_exact_optimum(coils):
    result = run(coils, solver="admm", tv_weight=0.02, iterations=1500, continuation=1)
    assert error(result.image, primal_dual_optimum(coils, result.params["scale"], 0.02, 0)) < 1e-5


@pytest.mark.parametrize("coils", [1, 2])
@pytest.mark.parametrize("solver", ["momentum", "heavy-ball"])
def test_momentum_reaches_the_optimum_with_rounded_total_variation(coils, solver):
    result = run(coils, solver=solver, tv_weight=0.02, iterations=1500, continuation=1)
    assert result.stopped_by == "tolerance"
    assert (
        error(result.image, primal_dual_optimum(coils, result.params["scale"], 0.02, 0.06)) < 1e-6
    )


def test_mm_approaches_the_optimum_as_beta_grows():
    result = run(1, solver="mm", tv_weight=0.02, iterations=1500)
    assert error(result.image, primal_dual_optimum(1, result.params["scale"], 0.02, 0)) < 5e-3


@pytest.mark.parametrize("coils", [1, 2])
@pytest.mark.parametrize("p", [1, 0.5, 0.1])
def test_the_huber_cost_never_rises_at_fixed_beta(coils, p):
    costs = run(
        coils, solver="mm", p_rank=p, p_tv=p, tv_weight=0.02, beta=20, beta_growth=1, iterations=60
    ).history.cost
    assert np.diff(costs).max() < 1e-10
    assert costs[-1] < 0.9 * costs[0]


def test_the_general_transform_gives_total_variation_as_a_special_case():
    in_space = [matrix.T for matrix in difference_matrices((1, *SHAPE[1:]))[1:]]
    in_time = difference_matrices(SHAPE[:1])[0].T
    pairs = [(None, in_time), *((matrix, None) for matrix in in_space)]
    settings = {"solver": "mm", "tv_weight": 0.02, "iterations": 15, "cg_steps": 60}
    assert error(run(1, transform=pairs, **settings).image, run(1, **settings).image) < 1e-8
    with pytest.raises(cr.InputError, match="R with 30 rows"):
        run(1, transform=[(in_time, None)], **settings)
