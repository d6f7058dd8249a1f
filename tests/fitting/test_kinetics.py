"""The input function of an uptake, and its delay."""

import numpy as np
import pytest

import cupyrecon as cr
from benchmarks.fit_curves import plasma, spoiled, tofts
from cupyrecon.fitting.input_function import parker_blood
from tests.helpers import noise

FINE = 0.5 * np.arange(481)
TIMES, KTRANS = FINE[::4], np.linspace(0.05, 0.8, 24)


def tissue(aif, vp=0.04):
    return tofts(FINE, aif, KTRANS, 0.3, vp)[::4]


def test_parkers_arrival_is_found():
    curves = tissue(parker_blood(FINE - 47) / 0.58)
    fit = cr.fit(curves, "extended-tofts", times=TIMES, aif="parker")
    np.testing.assert_allclose(fit.maps["Ktrans"], KTRANS, rtol=0.005)
    assert "47.0 s" in fit.notes[0]
    thinner = cr.fit(curves, "extended-tofts", times=TIMES, aif="parker", haematocrit=0.13)
    np.testing.assert_allclose(thinner.maps["Ktrans"], 1.5 * KTRANS, rtol=0.005)


def test_a_delay_for_all_or_for_each_or_as_stated():
    early, late = (tissue(plasma(FINE - arrival)) for arrival in (17, 29))
    given = {"times": TIMES, "aif": plasma(FINE - 20), "aif_times": FINE}
    for curves, delay in ((late, None), (late[:, 0], None), (early, -3)):
        found = cr.fit(curves, "extended-tofts", aif_delay=delay, **given).maps["Ktrans"]
        np.testing.assert_allclose(found, KTRANS[: found.size], rtol=0.002)
    each = cr.fit(np.hstack([early, late]), "extended-tofts", aif_delay="voxel", **given)
    np.testing.assert_allclose(each.maps["delay"], np.repeat([-3, 9], 24), atol=0.02)
    stated = cr.fit(late, "extended-tofts", aif_delay=0, **given)
    assert np.nanmax(abs(stated.maps["Ktrans"] / KTRANS - 1)) > 0.1


def test_no_delay_is_made_up_where_a_small_vp_would_look_the_same():
    curves = tissue(plasma(FINE - 21), vp=0)
    curves += 0.01 * noise(*curves.shape).real
    fit = cr.fit(curves, "extended-tofts", times=TIMES, aif=plasma(TIMES - 21))
    assert "by 0.0 s" in fit.notes[0]
    assert abs(np.mean(fit.maps["Ktrans"] / KTRANS) - 1) < 0.005


def test_an_artery_in_the_image_gives_the_input_function():
    aif = plasma(TIMES - 20)
    curves = np.column_stack([0.58 * aif, tofts(TIMES, aif, KTRANS, 0.3)])
    t1, b1 = np.append(1.65, np.full(24, 1.1)), np.linspace(0.8, 1.2, 25)
    signal = 1j * spoiled(1 / (1 / t1 + 4 * curves), 25 * b1)
    given = {"times": TIMES, "t1": 1.1, "b1": b1, "tr": 0.005, "flip_angles": 25, "relaxivity": 4}
    given |= {"aif_region": np.arange(25) == 0, "roi": {"one": np.arange(25) == 5}}
    fit = cr.fit(signal, "tofts", blood_t1=1.65, **given)
    np.testing.assert_allclose(fit.maps["Ktrans"][1:], KTRANS, rtol=0.002)
    np.testing.assert_allclose(fit.regions["one"].curve, curves[:, 5], atol=1e-3)
    assert fit.regions["one"].values["ve"] == pytest.approx(0.3, rel=0.002)
    assert not fit.warnings
    assert "--blood-t1" in cr.fit(signal, "tofts", **given).warnings[0]


def test_physics_bounds_the_fractions_and_no_uptake_is_an_answer():
    aif = plasma(TIMES - 20)
    curves = np.hstack([tofts(TIMES, aif, 0.3, 1.5, -0.02), 0.01 * noise(len(TIMES), 100).real])
    fit = cr.fit(curves, "extended-tofts", times=TIMES, aif=aif, aif_delay=0)
    assert (fit.maps["ve"][0], fit.maps["vp"][0]) == (1, 0)
    assert np.isfinite(fit.maps["Ktrans"]).mean() > 0.9
    assert np.nanmedian(fit.maps["Ktrans"]) < 0.001
    assert np.isnan(fit.maps["ve"][1:]).mean() > 0.9


def test_a_dark_tumour_that_the_model_fits_poorly_is_not_taken_for_air():
    aif = plasma(TIMES - 20)
    signal = spoiled(1 / (0.4 + 4.5 * tofts(TIMES, aif, 0.4, 0.5)), 20.0)
    signal[12:] *= 1 + 0.12 * np.sin(TIMES[12:, None])
    given = {"times": TIMES, "aif": aif, "t1": 2.5, "tr": 0.005, "flip_angles": 20}
    assert cr.fit(signal, "tofts", relaxivity=4.5, **given).maps["Ktrans"] == pytest.approx(
        0.4, 0.1
    )


def test_the_upslope_of_a_noisy_curve_is_not_smoothed_away():
    rise = 1 / (1 + np.exp((100 - TIMES) / 6))
    fit = cr.fit(rise[:, None] + 0.07 * noise(len(TIMES), 200).real, "enhancement", times=TIMES)
    assert np.mean(abs(fit.maps["upslope"] - 1 / 24) < 2 * fit.deviations["upslope"]) > 0.8
