"""What cannot be fitted is NaN, and what is wrong with the input is named."""

import numpy as np
import pytest

import cupyrecon as cr
from benchmarks.fit_curves import DEGREES, INVERSIONS, SPIN_ECHOES, UPTAKE, cases, plasma, spoiled
from tests.helpers import noise

CASES = {name: case for name, case in cases(400).items() if "-tofts" not in name or "," in name}


@pytest.mark.parametrize("name", [n for n in CASES if n not in ("tofts", "enhancement")])
def test_air_is_nan_and_the_body_is_not(name):
    case, rng = CASES[name], np.random.default_rng(0)
    body = case.clean / np.abs(case.clean).max(axis=0)
    series = body * (np.arange(400) < 150) + 0.01 * rng.normal(size=(*body.shape, 2)) @ [1, 1j]
    series = series if case.kind == "complex" else np.abs(series)
    series[:, 150], series[1, 151], series[0, 152] = 0, np.nan, np.inf
    fit = cr.fit(series, case.model, **case.arguments)
    for values in (*fit.maps.values(), *fit.deviations.values(), fit.misfit):
        assert np.isfinite(values[:150]).all()
        assert np.isnan(values[150:153]).all()
        assert np.isfinite(values[153:]).sum() <= 1


def test_the_faint_ghosts_that_a_reconstruction_leaves_are_air_unless_they_are_masked():
    decays = np.exp(-SPIN_ECHOES[:, None] / 0.08) * np.repeat([1, 0.005, 0.005], 40)
    series = decays + np.repeat([2e-3, 3e-4, 1e-5], 40) * noise(12, 120)
    usual, masked = (cr.fit(series, "t2", times=SPIN_ECHOES, mask=own) for own in (None, [1] * 120))
    assert np.isfinite(usual.maps["T2"]).reshape(3, 40).sum(axis=1).tolist() == [40, 0, 40]
    assert np.isfinite(masked.maps["T2"]).all()


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_curve_that_does_not_change_has_no_t1(level):
    fit = cr.fit(1 + level * noise(8, 300), "t1-inversion", times=INVERSIONS)
    assert np.isnan(fit.maps["T1"]).all()
    assert "no voxel could be fitted" in fit.warnings[0]


def test_a_value_beyond_its_range_is_nan_but_the_other_maps_stand():
    fit = cr.fit(np.exp(SPIN_ECHOES * (1 - 2j * np.pi * 10)), "t2star", times=SPIN_ECHOES)
    assert np.isnan(fit.maps["T2star"])
    assert fit.maps["B0"] == pytest.approx(10)


def test_a_mask_and_a_map_with_holes():
    series, b1 = spoiled(1.0, DEGREES)[:, None] * np.ones(4), [1, np.nan, 0, 1]
    fit = cr.fit(series, "t1-flip-angles", flip_angles=DEGREES, tr=0.005, b1=b1, mask=[1, 1, 1, 0])
    np.testing.assert_allclose(fit.maps["T1"], [1, np.nan, np.nan, np.nan], rtol=1e-5)


def test_with_no_frame_to_spare_only_a_given_noise_tells_deviations():
    series = np.hstack([np.exp([[-0.2], [-1.0]]), [[0.012], [0.008]]])
    unknown, known = (cr.fit(series, "t2", times=[0.01, 0.05], noise=own) for own in (None, 0.01))
    assert unknown.maps["T2"][0] == pytest.approx(0.05)
    assert np.isnan(unknown.deviations["T2"]).all()
    assert "--image-noise" in unknown.warnings[0]
    exact = 0.05**2 / 0.04 * 0.01 * np.hypot(np.exp(0.2), np.exp(1))
    np.testing.assert_allclose(known.deviations["T2"], [exact, np.nan], rtol=0.01)


def test_times_in_another_order_than_the_frames_get_a_warning():
    series = np.exp(-SPIN_ECHOES[:, None] / 0.05) + 0.005 * noise(12, 50).real
    swapped = SPIN_ECHOES[[1, 0, 2, 4, 3, 5, 6, 7, 8, 9, 10, 11]]
    assert "misses even the bright" in cr.fit(series, "t2", times=swapped).warnings[0]


AIF = plasma(UPTAKE - 20)
DCE = {"times": UPTAKE, "aif": AIF}
SIGNAL = DCE | {"t1": 1.2, "tr": 0.005, "flip_angles": 20, "relaxivity": 4.5}
T2, VFA = {"times": SPIN_ECHOES}, {"flip_angles": DEGREES, "tr": 0.005}


@pytest.mark.parametrize(
    ("model", "frames", "given", "words"),
    [
        ("t3", 12, T2, "Did you mean"),
        ("t2", 12, {}, "--times"),
        ("t2", 11, T2, "12 value.*11 frame"),
        ("t2", 12, {"times": 1000 * SPIN_ECHOES}, "in ms"),
        ("t2star", 2, {"times": [2.4, 4.8]}, "in ms"),
        ("t1-inversion", 8, {"times": 1000 * INVERSIONS}, "in ms"),
        ("t2", 12, {"times": -SPIN_ECHOES}, "negative"),
        ("t2", 2, {"times": [0.01, np.nan]}, "NaN"),
        ("t2", 4, {"times": np.ones((2, 2))}, "a list"),
        ("t2", 1, {"times": [0.01]}, "too few times"),
        ("t2", 3, {"times": [0.01] * 3}, "too few times"),
        ("t1-look-locker", 3, {"times": [0.1, 1, 2]}, "too few times.*at least 4"),
        ("t2", 12, T2 | {"mask": np.zeros((2, 3))}, "mask is empty"),
        ("t2", 12, T2 | {"mask": np.ones((3, 2))}, "shape"),
        ("t2", 12, T2 | {"roi": np.full((2, 3), 0.5)}, "whole numbers"),
        ("t2", 12, T2 | {"roi": np.eye(2, 3), "mask": 1 - np.eye(2, 3)}, "outside the mask"),
        ("t2", 12, T2 | {"b1": 1.1}, "takes no --b1"),
        ("t1-flip-angles", 5, {"flip_angles": DEGREES}, "--tr"),
        ("t1-flip-angles", 5, VFA | {"tr": 5}, "in ms"),
        ("t1-flip-angles", 5, VFA | {"flip_angles": np.radians(DEGREES)}, "radians"),
        ("t1-flip-angles", 5, VFA | {"flip_angles": [10] * 5}, "too few flip angles"),
        ("t1-flip-angles", 5, VFA | {"b1": 104}, "per cent"),
        ("velocity", 2, {"venc": 1}, "--keep-phase"),
        ("tofts", 150, {"times": UPTAKE}, "--aif"),
        ("tofts", 150, DCE | {"times": UPTAKE[::-1]}, "out of order"),
        ("tofts", 150, DCE | {"times": UPTAKE / 60}, "minutes"),
        ("enhancement", 150, {"times": UPTAKE * 1000}, "in ms"),
        ("enhancement", 3, {"times": [0, 1, 2]}, "too few times"),
        ("tofts", 150, DCE | {"aif": AIF[1:]}, "149 values"),
        ("tofts", 150, DCE | {"aif_times": UPTAKE / 60}, r"time \(min\)"),
        ("tofts", 150, DCE | {"aif": 1000 * AIF}, "mmol/l"),
        ("tofts", 150, DCE | {"haematocrit": 42}, "below 1"),
        ("tofts", 150, DCE, "holds signals.*--t1"),
        ("tofts", 150, DCE | {"relaxivity": 4}, "no use without --t1"),
        ("tofts", 150, SIGNAL | {"t1": 1200}, "not ms"),
        ("tofts", 150, SIGNAL | {"relaxivity": None}, "--relaxivity"),
        ("tofts", 150, SIGNAL | {"baseline_frames": 150}, "--baseline-frames"),
        ("tofts", 150, SIGNAL | {"aif": None, "aif_region": np.ones((2, 3))}, "no input function"),
    ],
)
def test_bad_input_is_named(model, frames, given, words):
    with pytest.raises(cr.InputError, match=words):
        cr.fit(np.ones((frames, 2, 3)), model, **given)
