"""Broken coils, whitening and compression."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.prepare.whiten import whitener
from tests.helpers import dft, error, magnitude_error, noise, prepared, small_scan

QUICK = cr.KtSLR(iterations=30)


def test_whitening_survives_a_dead_coil():
    samples = np.insert(noise(3, 3) @ noise(3, 4000, seed=1), 0, 0, axis=0)
    white = whitener(samples) @ samples
    covariance = white @ white.conj().T
    assert error(covariance / covariance[1, 1], np.diag([0, 1, 1, 1])) < 1e-10


def test_compression_keeps_data_and_maps_consistent():
    truth, scan = small_scan("lines", 16, level=0)
    fewer = prepared(scan, coils=6)
    assert error(fewer.kspace, dft(truth[:, None] * fewer.sens) * scan.mask[:, None]) < 1e-5
    assert np.linalg.norm(fewer.kspace) > 0.99 * np.linalg.norm(scan.kspace)
    assert [prepared(s).kspace.shape[1] for s in (scan, replace(scan, sens=None))] == [16, 8]


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_unequal_noise_is_measured_without_a_noise_scan(pattern):
    truth, scan = small_scan(pattern, 6, 48, 12, 20, 0)
    deviations = 0.01 * np.array([1, 1, 8, 1.5, 1, 4])[:, None, None]
    added = deviations * noise(*scan.kspace.shape) * scan.taken[:, None]
    scan = replace(scan, kspace=(scan.kspace + added).astype(np.complex64), sens=None)
    evened = np.abs(prepared(scan).stage.unmixing.diagonal()) / deviations.ravel()
    assert evened.max() < 1.35 * evened.min()
    with_it, without = (cr.reconstruct(scan, whiten=w, method=QUICK) for w in (True, False))
    assert magnitude_error(with_it.image, truth) < 0.8 * magnitude_error(without.image, truth)


@pytest.mark.parametrize("level", [0, 0.003, 0.01, 0.1])
@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_equal_noise_leaves_the_coils_alone(pattern, level):
    scan = small_scan(pattern, 4, 48, 12, 14, level)[1]
    assert prepared(scan).kspace is scan.kspace


@pytest.mark.parametrize(("maps", "loudness"), [("given", 0.002), ("given", 5), ("estimated", 5)])
@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_a_coil_of_only_noise_is_left_out_and_named(pattern, maps, loudness):
    scan = small_scan(pattern, 5)[1]
    scan = scan if maps == "given" else replace(scan, sens=None)
    kspace = scan.kspace.copy()
    kspace[:, 2] = loudness * noise(*scan.taken.shape) * scan.taken
    result = cr.reconstruct(replace(scan, kspace=kspace), method=QUICK)
    sens = None if scan.sens is None else np.delete(scan.sens, 2, 0)
    without = cr.reconstruct(replace(scan, kspace=np.delete(kspace, 2, 1), sens=sens), method=QUICK)
    assert error(result.image, without.image) < 2e-3
    assert [line[:34] for line in result.warnings] == ["warning: coils [2] hold only noise"]
    assert len(result.sens) == 5


@pytest.mark.proof
def test_coils_are_mixed_on_the_device_that_holds_them(machine):
    scan = small_scan("lines", 16, frames=3)[1]
    result = cr.reconstruct(machine.upload(scan.kspace), method=QUICK)
    expected = cr.reconstruct(scan.kspace, method=QUICK, backend="cpu")
    assert error(result.image.get(), expected.image) < 5e-3
    assert result.sens.get().shape == scan.sens.shape
