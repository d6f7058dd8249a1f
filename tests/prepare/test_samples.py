"""Masks that hold weights, and zeros that are no data."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error, prepared, small_scan

QUICK = cr.KtSLR(iterations=30)


@pytest.mark.parametrize("padded_traj", [True, False])
@pytest.mark.parametrize("mask", [None, 1], ids=["no mask", "a mask that marks them"])
def test_zero_padded_spokes_are_no_data(padded_traj, mask):
    scan = small_scan("golden")[1]
    taken = (np.arange(12) < np.array([12, 7, 10, 5, 12, 9, 8, 11])[:, None])[..., None]
    traj = scan.traj * taken[..., None] if padded_traj else scan.traj
    padded = replace(scan, kspace=scan.kspace * taken[:, None], traj=traj, mask=mask)
    image, expected = (
        cr.reconstruct(s, method=QUICK).image for s in (padded, replace(scan, mask=taken))
    )
    assert error(image, expected) < 1e-3


def test_padded_spokes_are_not_counted_into_frames():
    scan = small_scan("golden")[1]
    padded = replace(scan, kspace=scan.kspace * (np.arange(12) < 9)[:, None])
    framed = prepared(padded, spokes_per_frame=18)
    assert framed.kspace.shape[:3] == (4, 4, 18)
    assert framed.taken.all()


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_weights_keep_spoilt_readouts_out(pattern):
    truth, scan = small_scan(pattern, per_frame=16)
    shape = (8, 1, 32) if pattern == "lines" else (8, 16, 1)
    spoilt = np.random.default_rng(0).random(shape) < 0.2
    scan = replace(scan, kspace=np.where(spoilt[:, None], 1j * scan.kspace, scan.kspace))
    weights, taken = np.where(spoilt, 0.01, 1), True if scan.mask is None else scan.mask

    def image(**arrays):
        return cr.reconstruct(scan, **arrays, method=QUICK).image

    weighted = image(weights=weights)
    assert error(weighted, truth) < 1.2 * error(image(mask=taken & ~spoilt), truth)
    assert error(weighted, truth) < error(image(), truth) / 2
    assert error(image(mask=taken * weights * 50), weighted) < 1e-3


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_backends_agree_on_weights(accelerated, pattern):
    scan = small_scan(pattern, 3, 21, 5, 9)[1]
    run = {"weights": np.linspace(0.2, 1, scan.kspace.shape[-1]), "precision": "double"}
    ours, reference = (
        cr.reconstruct(scan, **run, method=cr.KtSLR(iterations=5), backend=b).image
        for b in (accelerated, "numpy")
    )
    assert error(ours, reference) < 1e-7


def test_one_non_zero_value_is_no_weight():
    scan = small_scan()[1]
    expected = cr.reconstruct(scan, method=QUICK).image
    for arrays in ({"mask": 0.25 * scan.mask}, {"weights": 3.0}, {"mask": -1j * scan.mask}):
        assert error(cr.reconstruct(scan, **arrays, method=QUICK).image, expected) < 1e-5


def test_weights_follow_their_spokes_into_frames():
    scan = small_scan("golden")[1]
    weights = np.arange(1.0, 97).reshape(8, 12, 1)
    framed = prepared(replace(scan, weights=weights), spokes_per_frame=32)
    np.testing.assert_array_equal(framed.weights[..., 0], weights.reshape(3, 32))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-1.0, "not negative"),
        (1j, "must be real"),
        (0.0, "above 0"),
        (np.nan, "weights holds NaN"),
        (np.ones(5), "weights has shape"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(cr.InputError, match=message):
        cr.reconstruct(small_scan()[1], weights=weights)
