"""Every model gives the truth back, with deviations that mean what they say."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import cupyrecon as cr
from benchmarks import osipi
from benchmarks.fit_accuracy import figures
from benchmarks.fit_curves import GRADIENT_ECHOES, MOLLI, RECOVERIES, SPIN_ECHOES, Case, cases
from cupyrecon.fitting.catalogue import MODELS
from tests.helpers import dft, noise

CASES = cases(1500)


@pytest.mark.parametrize("name", CASES)
def test_bias_and_coverage_at_one_per_cent_noise(name):
    for _, bias, covered in figures(CASES[name], 0.01):
        assert abs(bias) < 0.01
        assert 0.9 < covered < 0.98


def test_every_model_has_a_case():
    assert {case.model for case in CASES.values()} == set(MODELS)


@pytest.mark.parametrize("name", osipi.SETS)
def test_osipi(name, public_data):
    public_data("osipi")
    assert max(osipi.SETS[name]()) <= 1


def test_every_backend_gives_the_same_maps(accelerated):
    for case in cases(20).values():
        series = case.noisy(0.01, np.random.default_rng(0))
        given = case.arguments | {"roi": np.arange(20) % 2}
        ours = cr.fit(accelerated.to_device(series), case.model, backend=accelerated, **given)
        plain = cr.fit(series, case.model, backend="numpy", **given)
        assert set(plain.maps) <= set(MODELS[case.model].maps)
        for name, values in plain.maps.items():
            assert isinstance(ours.maps[name], accelerated.xp.ndarray)
            np.testing.assert_allclose(accelerated.to_host(ours.maps[name]), values, rtol=1e-4)
            deviations = accelerated.to_host(ours.deviations[name])
            np.testing.assert_allclose(deviations, plain.deviations[name], rtol=1e-3)
        np.testing.assert_allclose(ours.regions["1"].fitted, plain.regions["1"].fitted, atol=1e-5)


def test_every_backend_fits_a_users_model_within_a_basis(accelerated):
    t2 = np.random.default_rng(0).uniform(0.02, 0.12, (4, 4))
    basis = np.linalg.svd(np.exp(-SPIN_ECHOES[:, None] / np.geomspace(0.05, 0.3, 9)))[0][:, :2]
    kspace = dft(np.exp(-SPIN_ECHOES[:, None, None] / t2))[:, None].astype(np.complex64)
    plain = cr.KtSLR(rank_weight=0, tv_weight=0, iterations=30)
    result = cr.reconstruct(
        accelerated.to_device(kspace), basis=basis, method=plain, backend=accelerated
    )
    decay = cr.SignalModel(lambda xp, t, T2: [xp.exp(-t / T2)], {"T2": (0.001, 1)})
    found = cr.fit(result, decay, times=SPIN_ECHOES, backend=accelerated).maps["T2"]
    assert isinstance(found, accelerated.xp.ndarray)
    np.testing.assert_allclose(accelerated.to_host(found), t2, rtol=0.002)


def test_it_is_the_minimum_that_scipy_finds():
    case = CASES["t2star, complex"]
    series = case.noisy(0.05, np.random.default_rng(0))[:, :10]
    fit = cr.fit(series, "t2star", times=GRADIENT_ECHOES)
    for n, y in enumerate(series.T):

        def residual(x, y=y):
            curve = np.exp(-GRADIENT_ECHOES * (1 / x[2] + 2j * np.pi * x[3]))
            return ((x[0] + 1j * x[1]) * curve - y).view(float)

        start = [1, 0, case.truth["T2star"][n], case.truth["B0"][n]]
        found = least_squares(residual, start, x_scale="jac", xtol=1e-12, ftol=1e-12)
        for name, value in zip(("T2star", "B0"), found.x[2:], strict=True):
            assert abs(fit.maps[name][n] - value) < 0.01 * fit.deviations[name][n]
        assert fit.misfit[n] == pytest.approx(np.sqrt(2 * found.cost) / np.linalg.norm(y), 1e-4)


def test_the_noise_floor_does_not_lengthen_a_decay():
    clean = np.exp(-SPIN_ECHOES[:, None] / np.full(2000, 0.025))
    magnitudes = Case("t2", clean, {}, kind="magnitude").noisy(0.06, np.random.default_rng(0))
    naive = cr.SignalModel(lambda xp, t, T2: [xp.exp(-t / T2)], {"T2": (0.001, 1)})
    ours, without = (cr.fit(magnitudes, own, times=SPIN_ECHOES).maps["T2"] for own in ("t2", naive))
    assert abs(np.nanmedian(ours) / 0.025 - 1) < 0.02 < 0.06 < np.nanmedian(without) / 0.025 - 1


def test_the_null_may_lie_anywhere_among_unsorted_times():
    t1 = np.geomspace(0.12, 3.5, 200)
    found = cr.fit(np.abs(1 - 2 * np.exp(-MOLLI[:, None] / t1)), "t1-inversion", times=MOLLI)
    np.testing.assert_allclose(found.maps["T1"], t1, rtol=1e-4)


def test_a_frequency_at_the_edge_of_the_band_wraps_and_is_kept():
    hertz = np.array([-124.99, 0, 124.99, 150])
    echoes = np.exp(-GRADIENT_ECHOES[:, None] * (30 + 2j * np.pi * hertz))
    found = cr.fit(echoes, "t2star", times=GRADIENT_ECHOES).maps["B0"]
    np.testing.assert_allclose(found, [-124.99, 0, 124.99, -100], atol=1e-3)


def test_velocity_in_three_directions():
    speeds = np.array([[0.4, -0.9], [0.1, 0.0], [-1.9, 0.7]])
    sets = 2j * np.exp(1j * np.pi * np.vstack([[0, 0], speeds / [[1], [1], [2]]]))
    fit = cr.fit(sets, "velocity", venc=[1, 1, 2])
    np.testing.assert_allclose([fit.maps[f"velocity_{n}"] for n in (1, 2, 3)], speeds, atol=1e-6)


def test_a_phase_that_the_model_lacks_is_left_out_with_a_warning():
    series = CASES["t1-saturation, complex"].noisy(0.01, np.random.default_rng(0))[:, :300]
    drifting = series * np.exp(1.2j * np.sin(np.arange(10)))[:, None]
    truth = CASES["t1-saturation, complex"].truth["T1"][:300]
    sound, usual, forced, blind = (
        cr.fit(own, "t1-saturation", times=RECOVERIES, use_phase=stated)
        for own, stated in ((series, None), (drifting, None), (drifting, True), (drifting, False))
    )
    assert (sound.warnings, blind.warnings) == ((), ())
    assert "fitted to the magnitudes" in usual.warnings[0]
    np.testing.assert_array_equal(usual.maps["T1"], blind.maps["T1"])
    np.testing.assert_allclose(usual.maps["T1"], truth, rtol=0.12)
    assert np.mean(abs(forced.maps["T1"] / truth - 1) < 0.12) < 0.5


def test_b0_outlives_a_fit_of_the_magnitudes():
    bipolar = np.exp(-GRADIENT_ECHOES * (40 + 2j * np.pi * 30) + 0.4j * (-1) ** np.arange(10))
    fit = cr.fit(bipolar[:, None] + 0.003 * noise(10, 50), "t2star", times=GRADIENT_ECHOES)
    assert np.median(fit.maps["T2star"]) == pytest.approx(0.025, rel=0.01)
    assert np.median(fit.maps["B0"]) == pytest.approx(30, abs=2)
