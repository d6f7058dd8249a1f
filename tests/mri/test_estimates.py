"""What is measured from a scan: noise, coil maps, and gradient delays."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import NumpyBackend
from cupyrecon.calibration import region, with_maps
from cupyrecon.mri.problem import pose
from cupyrecon.mri.simulation import ring_of_coils, simulate
from cupyrecon.operators.noncartesian import NonCartesianEncoding
from cupyrecon.prepare import compress, whiten
from cupyrecon.prepare import delays as gradient_delays
from tests.helpers import error, noise, small_scan


@pytest.mark.parametrize("level", [0.01, 0.1])
@pytest.mark.parametrize(("pattern", "count"), [("lines", 8), ("radial", 1), ("golden", 4)])
def test_noise_level(pattern, count, level):
    truth, scan = small_scan(pattern, count, 64, 20, 16, level)
    problem = pose(*with_maps(scan.checked(), NumpyBackend()), NumpyBackend(), np.complex64).problem
    assert problem.statistics.noise * problem.scale == pytest.approx(
        level * np.sqrt(np.mean(truth**2)), rel=0.25
    )


def assert_same_maps(maps, true_maps, inside):
    overlap = (maps * true_maps.conj()).sum(axis=0)
    assert np.isfinite(maps).all()
    assert np.quantile(np.abs(overlap[inside]), 0.01) > 0.99
    for axis in range(inside.ndim):
        steps = np.angle(overlap * np.roll(overlap, 1, axis).conj())
        neighbours = inside & np.roll(inside, 1, axis) & (np.indices(inside.shape)[axis] > 0)
        assert np.abs(steps[neighbours]).max() < 0.5


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_espirit_finds_the_maps_with_smooth_phase(backend, pattern):
    truth, scan = small_scan(pattern, 6, 48, 12, 14)
    maps = backend.to_host(with_maps(replace(scan, sens=None).checked(), backend)[0].sens)
    assert_same_maps(maps, scan.sens, truth.min(axis=0) > 0.02)


@pytest.mark.parametrize("pattern", ["lines", "golden", "grid-radial"])
def test_maps_hold_where_the_body_reaches_the_edges(pattern):
    truth = np.ascontiguousarray(small_scan(size=96, frames=16)[0][:, 24:72, 22:74])
    assert min(truth[0, [0, -1]].mean(), truth[0, :, [0, -1]].mean()) > truth[0].mean() / 4
    scan = simulate(truth, pattern, 12, 6)
    given, estimated = (
        error(np.abs(cr.reconstruct(s, backend="cpu").image), truth)
        for s in (scan, replace(scan, sens=None))
    )
    assert estimated < 3 * given  # maps that are periodic in the image give 6 to 8


def test_a_pilot_mends_maps_from_frames_that_share_few_lines(monkeypatch):
    truth, scan = small_scan("lines", 6, 64, 12, 9)

    def map_error():
        maps = with_maps(replace(scan, sens=None).checked(), NumpyBackend())[0].sens
        overlap = np.abs((maps * scan.sens.conj()).sum(axis=0))
        return np.average(1 - overlap**2, weights=(truth**2).mean(axis=0))

    with_pilot = map_error()
    monkeypatch.setattr(region, "needs_pilot", lambda centre: False)
    assert with_pilot < map_error() / 2


def test_espirit_in_three_dimensions():
    truth = small_scan(size=24, frames=1)[0][..., None] * np.ones(12)
    scan = replace(simulate(truth, "lines", 24 * 12, 4), sens=None)
    assert_same_maps(
        with_maps(scan.checked(), NumpyBackend())[0].sens,
        ring_of_coils(4, truth.shape[1:]),
        truth[0] > 0.02,
    )


def test_whitening_survives_a_dead_coil():
    samples = np.insert(noise(3, 3) @ noise(3, 4000, seed=1), 0, 0, axis=0)
    white = whiten.whitener(samples) @ samples
    covariance = white @ white.conj().T
    assert error(covariance / covariance[1, 1], np.diag([0, 1, 1, 1])) < 1e-10


def test_compression_keeps_data_and_maps_consistent():
    truth, scan = small_scan("lines", 16, level=0)
    fewer = compress.compressed(scan, 6)
    expected = np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(truth[:, None] * fewer.sens, (2, 3)), norm="ortho"), (2, 3)
    )
    assert error(fewer.kspace, expected * scan.mask[:, None]) < 1e-5
    assert np.linalg.norm(fewer.kspace) > 0.99 * np.linalg.norm(scan.kspace)
    assert [
        compress.compressed(s, None).kspace.shape[1] for s in (scan, replace(scan, sens=None))
    ] == [16, 8]


@pytest.mark.parametrize(
    "delays", [[[0, 0], [0, 0]], [[0.8, 0.1], [0.1, -0.5]], [[2.2, 0], [0, 1.6]]]
)
@pytest.mark.parametrize("pattern", ["golden", "radial"])
def test_gradient_delays(pattern, delays):
    truth, scan = small_scan(pattern, 4, 48, 8, 15)
    true_traj = scan.traj + (scan.traj[:, :, 1:2] - scan.traj[:, :, :1]) @ np.array(delays)
    kspace = NonCartesianEncoding(
        truth.shape, true_traj, None, scan.sens, NumpyBackend(), np.complex64
    ).forward(truth)
    found = gradient_delays.with_delays_corrected(
        replace(scan, kspace=kspace + 0.003 * noise(*kspace.shape))
    )
    assert np.abs(found.traj - true_traj).max() < 0.02
