"""Small versions of the papers' experiments."""

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import CpuBackend
from cupyrecon.backend.terms import CONCAVE_PENALTIES
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.papers import baselines, dong, hu, parekh
from cupyrecon.mri.phantoms import shepp_logan
from cupyrecon.mri.sampling import lines_through_centre, random_lines
from tests.helpers import dft, error, noise, small_scan

CPU = CpuBackend(1)


def test_hu_continuation_passes_100_db_where_a_fixed_beta_does_not():
    settings = hu.exact_settings(0.5, 0.5) | {"solver": "mm", "iterations": 150}
    rising, fixed = (
        hu.recovery(cr.KtSLR(**settings, beta_growth=g), 1000, CPU, 100)[-1] for g in (5, 1)
    )
    assert rising >= 100 > 50 > fixed


def test_hu_nonconvex_penalties_need_fewer_samples():
    def quality(p_rank, p_tv):
        method = cr.KtSLR(**hu.exact_settings(p_rank, p_tv), solver="mm", iterations=400)
        return hu.recovery(method, 400, CPU, 60)[-1]

    assert np.linalg.matrix_rank(hu.logo()) == 5
    assert quality(0.5, 0.5) >= 60 > max(quality(1, 1), quality(0.5, None))


def test_hu_needs_fewer_iterations_than_soft_thresholding():
    ours = hu.recovery(cr.KtSLR(**hu.exact_settings(0.5, None), solver="mm"), 1500, CPU, 80)
    theirs = baselines.SoftThresholding(
        **hu.exact_settings(1, None) | {"rank_weight": 1e-6}, iterations=len(ours)
    )
    assert ours[-1] >= 80 > hu.recovery(theirs, 1500, CPU)[-1]


@pytest.mark.parametrize("reweighted", [False, True])
def test_chartrand_recovers_the_phantom_where_the_convex_problem_fails(reweighted):
    truth, mask = shepp_logan(96), lines_through_centre(12, 96)
    methods = (cr.NonconvexCS(p=p, reweighted=reweighted) for p in (-0.5, 1))
    nonconvex, convex = (
        ser_db(cr.reconstruct(dft(truth) * mask, method=m).image, truth) for m in methods
    )
    assert nonconvex > 51 > 25 > convex


def test_chartrand_in_three_dimensions_with_wavelets():
    truth = np.zeros((1, 20, 18, 17))
    truth[0, 4:12, 5:14, 3:9] = 1
    mask = random_lines(1, 70, truth.shape[1:], np.random.default_rng(0))
    method = cr.NonconvexCS(wavelet_weight=0.3, iterations=200)
    assert ser_db(cr.reconstruct((dft(truth, 3) * mask)[:, None], method=method).image, truth) > 40


@pytest.mark.parametrize(("recover", "setting"), [(dong.from_lines, 18), (dong.from_random, 0.15)])
def test_dong_log_det_beats_the_nuclear_norm(public_data, recover, setting):
    public_data("images/monarch.tif")
    truth = dong.load_image("monarch")[100:164, 100:164]
    logdet, nuclear = (
        recover(truth, setting, CPU, cr.NLRCS(real=True, rank_penalty=kind, iterations=50))
        for kind in ("logdet", "nuclear")
    )
    assert logdet > nuclear + 0.3
    assert logdet > 24


def test_dong_on_a_complex_image_with_coils_and_noise():
    truth, scan = small_scan("lines", 4, 48, 1, 16, 0.03)
    image = cr.reconstruct(scan, sens=scan.sens * 1j, method=cr.NLRCS(iterations=40)).image
    assert ser_db(image, -1j * truth) > 24


@pytest.mark.parametrize(
    ("penalty", "sigma"), list(zip(CONCAVE_PENALTIES, [0.2, None, 0.2, None], strict=True))
)
def test_parekh_from_sigma_alone(backend, penalty, sigma):
    truth, noisy = parekh.sparse_low_rank(10, 0.5)
    clean = cr.denoise_matrix(noisy, sigma, penalty=penalty, backend=backend)
    assert clean.dtype == np.float32
    assert error(clean, truth) < 0.12


def test_parekh_beats_the_tuned_convex_problem():
    truth, noisy = parekh.sparse_low_rank(4, 0.5, side=40)
    convex, ours = parekh.tuned_errors(noisy, 0.2, lambda estimate: error(estimate, truth), CPU)
    assert ours < 0.8 * convex


def test_parekh_finds_the_minimum_for_any_mu():
    noisy = 2 * noise(6, 5)
    settings = {
        "penalty": "log",
        "rank_weight": 2,
        "sparse_weight": 0.7,
        "rank_concavity": 0.5,
        "sparse_concavity": 0.4,
    }
    best, other = (
        cr.denoise_matrix(
            noisy, 1, mu=mu, precision="double", tolerance=1e-12, iterations=5000, **settings
        )
        for mu in (1.5, 4)
    )

    def cost(x):
        values, a0, a1 = np.linalg.svd(x, compute_uv=False), 0.5 / 2, 0.4 / 0.7
        penalties = 2 * np.log1p(a0 * values).sum() / a0 + 0.7 * np.log1p(a1 * np.abs(x)).sum() / a1
        return np.linalg.norm(x - noisy) ** 2 / 2 + penalties

    assert error(other, best) < 1e-8
    assert cost(best) < min(cost(best + 1e-4 * noise(6, 5, seed=seed)) for seed in range(200))


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_parekh_on_complex_stacks_at_any_scale(scale):
    stack = np.array([parekh.sparse_low_rank(3, 0.5, seed, 30)[1] for seed in range(2)]) * (1 + 1j)
    each = [cr.denoise_matrix(matrix, 0.3) for matrix in stack]
    assert error(cr.denoise_matrix(stack * scale, 0.3 * scale).astype(complex) / scale, each) < 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank_concavity": 0.6, "sparse_concavity": 0.4}, "must be below 1"),
        ({"mu": 1}, "mu must be"),
        ({"sigma": -1}, "sigma must be"),
        ({"penalti": "log"}, "'penalty'"),
    ],
)
def test_parekh_refuses_what_is_not_convex_or_not_known(settings, message):
    with pytest.raises(cr.InputError, match=message):
        cr.denoise_matrix(np.eye(3), **settings)


@pytest.mark.parametrize("p", [1, 0.5])
@pytest.mark.parametrize("sparse_in", ["frequency", "differences"])
def test_low_rank_plus_sparse_puts_the_background_in_one_part_and_small_changes_in_the_other(
    sparse_in, p
):
    background = np.ones((24, 1, 1)) * shepp_logan(32)
    changes = np.zeros((24, 32, 32), complex)
    times = np.arange(24)
    for n in range(1, 11):
        changes[:, 6 + 2 * n, 5 + 2 * n] = (
            np.exp(2j * np.pi * n * times / 24) if sparse_in == "frequency" else times > 2 * n
        )
    mask = np.random.default_rng(0).random(changes.shape) < 0.5
    method = cr.LPlusS(sparse_in=sparse_in, p_rank=p, p_sparse=p)
    result = cr.reconstruct((dft(background + changes) * mask)[:, None], method=method)
    assert error(sum(result.parts.values()), result.image) < 1e-6
    assert error(result.image, background + changes) < 0.05
    assert error(np.diff(result.parts["sparse"], axis=0), np.diff(changes, axis=0)) < 0.3
