import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.part import ScanPart
from cupyrecon.prepare import prepare
from tests.helpers import dft, error, prepared, small_scan

TRUTH, SCAN = small_scan(frames=4)
AXES = (-2, -1)
STORED = {
    "a plain FFT": lambda images: np.fft.fft2(images, norm="ortho"),
    "that, shifted": lambda images: np.fft.fftshift(np.fft.fft2(images, norm="ortho"), AXES),
    "k-space in the corner": lambda images: np.fft.ifftshift(dft(images), AXES),
    "one axis in the corner": lambda images: np.fft.ifftshift(dft(images), -1),
}


@pytest.mark.parametrize("with_maps", [False, True])
@pytest.mark.parametrize("size", [32, 31])
@pytest.mark.parametrize("form", STORED)
def test_an_origin_in_the_corner(form, size, with_maps):
    maps = SCAN.sens[:, :size]
    images = TRUTH[:, None, :size] * maps
    scan = prepared(
        Acquisition(STORED[form](images), sens=maps if with_maps else None), whiten=False
    )
    assert error(scan.kspace, dft(images)) < 1e-6
    assert "--no-recentre" in scan.warnings[0]


def test_a_body_that_fills_one_axis():
    images = np.abs(TRUTH[:, None]).max(axis=-1, keepdims=True) * SCAN.sens
    for kspace in (STORED["a plain FFT"](images), STORED["k-space in the corner"](images)):
        assert error(prepared(Acquisition(kspace), whiten=False).kspace, dft(images)) < 1e-6


def test_the_mask_moves_too_on_any_backend(backend):
    kspace, mask = (np.roll(a, 9, -1) for a in (SCAN.kspace, SCAN.mask))
    scan = prepare(ScanPart(backend.to_device(kspace), mask).checked(), backend)
    np.testing.assert_array_equal(scan.taken, SCAN.taken)
    assert error(backend.to_host(scan.kspace), SCAN.kspace) < 1e-6


def test_maps_that_were_made_for_the_wrapped_image_keep_it():
    images, maps = (np.fft.fftshift(a, AXES) for a in (TRUTH[:, None] * SCAN.sens, SCAN.sens))
    assert not prepared(Acquisition(dft(images), sens=maps)).warnings


def test_it_can_be_turned_off():
    kspace = np.fft.ifftshift(SCAN.kspace, AXES)
    assert (
        error(
            prepared(Acquisition(kspace), recentre=False, drop_outliers=False, whiten=False).kspace,
            kspace,
        )
        == 0
    )


@pytest.mark.parametrize("kind", ["tags", "two legs", "a spike"])
def test_a_centred_scan_stays(kind):
    images = TRUTH[:, None] * SCAN.sens
    if kind == "tags":
        images = images * (1 + np.cos(2 * np.pi * 7 * np.arange(32) / 32))
    if kind == "two legs":
        images = np.concatenate([images, images], axis=-1)
    kspace = dft(images)
    kspace[0, :, 2, 3] += 30 * np.abs(kspace).max() * (kind == "a spike")
    assert not prepared(Acquisition(kspace)).warnings


@pytest.mark.parametrize("kind", ["noise", "images"])
def test_data_that_is_no_kspace_is_named(kind):
    images = small_scan(size=64, frames=2)[0][:, None]
    data = images + 0.01 if kind == "images" else np.random.default_rng(0).normal(size=images.shape)
    (warning,) = cr.reconstruct(data, method=cr.KtSLR(iterations=1)).warnings
    assert {"noise": "no peak", "images": "looks like images"}[kind] in warning


def test_a_partial_echo_is_centred_for_the_sake_of_estimated_maps():
    kspace = dft(small_scan(size=64, frames=1)[0][:, None] * np.ones((2, 1, 1)))[:, :, 22:]
    moved = prepared(Acquisition(kspace), whiten=False)
    assert error(moved.kspace, np.roll(kspace, 11, 2)) == 0
    assert "That is corrected" in moved.warnings[0]
