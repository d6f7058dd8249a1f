"""The missing side of k-space is filled where the phase allows it, and no other scan is touched."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import fastest_on_host
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.partial_fourier import PartialFourier
from cupyrecon.mri.problem import pose
from cupyrecon.mri.sampling import random_lines
from tests.emulated import emulated_gpus
from tests.helpers import dft, error, loop_coils, noise, prepared

K = np.arange(64) - 32
X, Y = np.ix_(*[np.linspace(-1, 1, 48)] * 2)
TEXTURE = (np.hypot(X, Y) < 0.8) * (1 + 0.3 * noise(48, 48).real)
SERIES = TEXTURE * np.exp(1j * (X + Y**2) * np.array([1, -0.5, 0.2])[:, None, None])
FIVE_EIGHTHS = np.arange(48) >= 18
MAPS = loop_coils(4, (48, 48))
BRIEF = cr.KtSLR(iterations=8, solver="momentum", rank_weight=1e-4, tv_weight=0, noise=0.001)


def spans(lines):
    found = PartialFourier.of(np.broadcast_to(lines, (2, 8, 64)))
    return found and found.spans


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (K >= -8, (-8, 31)),
        (K <= 23, (-32, 23)),
        ((K >= -16) & ((K % 4 == 0) | (abs(K) < 4)), (-16, 28)),
        ((K >= -8) & (K < 20), (-8, 19)),  # and padded
        (np.isin(K, [-7, -2, -1, 0, 1, 2, 5, 12, 19, 30]), (-7, 30)),
    ],
)
def test_a_short_side_is_recognised(lines, expected):
    assert spans(lines) == {1: expected}


@pytest.mark.parametrize(
    "lines", [K < 99, abs(K) < 20, (K >= -20) & (K < 20), K % 5 == 0, K > -30, K > 2, K == 0]
)
def test_padding_undersampling_and_a_missing_centre_are_not(lines):
    assert spans(lines) is None


def test_random_masks_seldom_are():
    rng = np.random.default_rng(0)
    assert sum(bool(spans(random_lines(2, 20, (8, 64), rng))) for _ in range(200)) < 10


def errors(series, mask, sens=None, backend=None, **options):
    """Of the zero-filled series and the filled one, with no solver between them."""
    backend = backend or fastest_on_host()
    seen = series[:, None] * (1 if sens is None else sens)
    scan = Acquisition(dft(seen, series.ndim - 1) * mask, sens=sens)
    posed = pose(prepared(scan, backend, **options), backend, np.complex64)
    x = posed.problem.target
    return [error(backend.to_host(posed.to_image(own)), series) for own in (x, posed.finished(x))]


@pytest.mark.parametrize("sens", [None, MAPS], ids=["one coil", "coils"])
@pytest.mark.parametrize("mask", [FIVE_EIGHTHS, FIVE_EIGHTHS[::-1, None]], ids=["lines", "echo"])
def test_either_side_of_either_axis_is_filled(backend, mask, sens):
    before, after = errors(SERIES, mask, sens, backend)
    assert after < 0.4 * before


def test_two_axes_of_a_volume_are_filled_as_far_as_they_have_mirrors():
    volume = SERIES[:1, ..., None] * (1 + 0.3 * noise(48, 48, 12).real)
    before, after = errors(volume, (np.arange(48) >= 12)[:, None] & (np.arange(12) < 10))
    assert after < 0.65 * before


def test_a_change_of_sign_is_no_rough_phase():
    before, after = errors(SERIES * np.where(Y > 0.2, -1, 1), FIVE_EIGHTHS)
    assert after < 0.4 * before


def test_a_rough_phase_is_left_alone():
    rough = TEXTURE * np.exp(2j * noise(48, 48, seed=1).real)
    before, after = errors(rough[None], FIVE_EIGHTHS)
    assert after <= 1.01 * before


def test_earlier_editions_fill_nothing():
    before, after = errors(SERIES, FIVE_EIGHTHS, edition=2)
    assert after == before


def scan_of(kind):
    """A scan, and the magnitudes of its series."""
    if kind == "two sets":
        maps = np.array([MAPS * (np.arange(4) // 2 == n)[:, None, None] for n in range(2)])
        maps /= np.linalg.norm(maps, axis=1, keepdims=True)
        sets = np.stack([SERIES, 1j * SERIES[:, ::-1]], axis=1)
        seen = np.einsum("ts...,sc...->tc...", sets, maps)
        return Acquisition(dft(seen) * FIVE_EIGHTHS, sens=maps), np.linalg.norm(sets, axis=1)
    if kind == "basis":  # whose coefficient images mix the frames' phases
        basis = np.repeat(np.linalg.qr(noise(3, 3))[0], 6, axis=0)
        series = np.repeat(SERIES, 6, axis=0)
        return Acquisition(dft(series)[:, None] * FIVE_EIGHTHS, basis=basis), np.abs(series)
    mask = FIVE_EIGHTHS & (np.arange(48) % 6 != np.arange(3)[:, None, None, None])
    return Acquisition(dft(SERIES[:, None] * MAPS) * mask, sens=MAPS), np.abs(SERIES)


KINDS = pytest.mark.parametrize("kind", ["undersampled", "two sets", "basis"])


@KINDS
def test_a_run_gives_the_filled_image(kind):
    (scan, truth), method = scan_of(kind), replace(BRIEF, iterations=30)
    before, after = (cr.reconstruct(scan, method=method, edition=n) for n in (2, 3))
    assert error(np.abs(after.image), truth) < 0.6 * error(np.abs(before.image), truth)
    if kind == "basis":
        assert error(np.tensordot(after.basis, after.parts["coefficients"], 1), after.image) < 1e-5
    if kind == "two sets":
        sets = np.hypot(*(np.abs(part) for part in after.parts.values()))
        assert error(sets, np.abs(after.image)) < 1e-5


def test_a_run_may_start_from_a_filled_image():
    scan = Acquisition(dft(SERIES)[:, None] * FIVE_EIGHTHS)
    first = cr.reconstruct(scan, method=BRIEF).image
    assert error(cr.reconstruct(scan, method=BRIEF, initial=first).image, first) < 0.02


@KINDS
@pytest.mark.parametrize("path", ["library", pytest.param("tuned", marks=pytest.mark.proof)])
def test_a_gpu_fills_as_numpy_does(kind, path):
    scan, method = scan_of(kind)[0], replace(BRIEF, iterations=2)
    with emulated_gpus(path=path):
        images = [cr.reconstruct(scan, method=method, backend=b).image for b in ("cuda", "numpy")]
    assert error(*images) < 1e-3
