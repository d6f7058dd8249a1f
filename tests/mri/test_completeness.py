"""A scan is smoothed only as far as it needs to be recovered."""

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from tests.helpers import dft, error, loop_coils, with_noise

TRUTH, MAPS = perfusion_phantom(32, 10), loop_coils(3, (32, 32))
KSPACE = with_noise(dft(TRUTH[:, None] * MAPS), 0.03)
LINES = np.arange(32) - 16


def plain_fft(kspace):
    return (dft(kspace.conj()).conj() * MAPS.conj()).sum(axis=1)


def solved(mask=True, **parameters):
    return cr.reconstruct(KSPACE * mask, sens=MAPS, method=cr.KtSLR(**parameters))


def test_a_full_scan_gives_the_plain_fft():
    result = solved()
    assert result.params["smoothing"] == 0
    assert error(result.image, plain_fft(KSPACE)) < 1e-4


def test_more_smoothing_moves_further_from_the_plain_fft():
    images = [solved(smoothing=amount).image for amount in (0, 0.3, 1, 4)]
    moves = [error(image, plain_fft(KSPACE)) for image in images]
    assert (np.diff(moves) > 0.002).all()
    assert error(images[2], TRUTH) < 0.7 * error(images[0], TRUTH)


def test_a_weight_that_is_given_smooths_a_full_scan():
    assert solved(rank_weight=0.01).params["smoothing"] == 1


def test_one_missing_line_is_no_cliff():
    result = solved(np.arange(11, 21)[:, None, None, None] != LINES % 32)
    assert 0 < result.params["smoothing"] < 0.1
    assert error(result.image, TRUTH) == pytest.approx(error(plain_fft(KSPACE), TRUTH), rel=0.05)


@pytest.mark.parametrize(
    "mask", [abs(LINES) < 10, LINES > -8, np.hypot(LINES[:, None], LINES) < 15], ids="012"
)
def test_what_lies_beyond_a_scans_reach_is_not_missing(mask):
    assert solved(mask, iterations=5).params["smoothing"] == 0


@pytest.mark.parametrize(("spokes", "least", "most"), [(60, 0, 0), (10, 1, 1)])
def test_spokes_count_by_the_nyquist_limit(spokes, least, most):
    scan = simulate(TRUTH[:4], "radial", spokes, 2)
    assert least <= cr.reconstruct(scan, method=cr.KtSLR(iterations=5)).params["smoothing"] <= most


def test_the_summary_says_what_was_done(tmp_path, command):
    np.save(scan := tmp_path / "full.npy", KSPACE)
    assert "no smoothing" in command("recon", scan, tmp_path / "plain.npy")
    assert "smoothing 2," in command("recon", scan, tmp_path / "smooth.npy", "--smoothing", 2)
