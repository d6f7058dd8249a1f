"""The weights allow for all of a scan's errors, not for thermal noise alone."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error, small_scan


@pytest.mark.parametrize("frames", [1, 12])
@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_a_clean_scan_has_only_its_noise(pattern, frames):
    scan = small_scan(pattern, 8, 48, frames, 24, 0.03)[1]
    assert cr.reconstruct(scan).params["noise"] == pytest.approx(0.03, rel=0.3)


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_unsteady_readouts_raise_the_weights_and_that_helps(pattern):
    truth, scan = small_scan(pattern, 8, 48, 12, 16, 0.005)
    shape = (12, 1, 1, 48) if pattern == "lines" else (12, 1, 16, 1)
    jitter = np.exp(0.06j * np.random.default_rng(0).standard_normal(shape)).astype(np.complex64)
    unsteady = replace(scan, kspace=scan.kspace * jitter)
    result, thermal = (cr.reconstruct(unsteady, method=cr.KtSLR(noise=n)) for n in (None, 0.005))
    assert result.params["noise"] > 0.012
    assert error(result.image, truth) < 0.95 * error(thermal.image, truth)


def test_a_run_with_measured_values_resumes_on_another_backend(tmp_path):
    scan = replace(small_scan("golden", 6, level=0.001)[1], sens=None)
    run = {"method": cr.KtSLR(iterations=20), "checkpoint": tmp_path / "run"}
    cr.reconstruct(scan, **run, backend="numpy", callback=lambda at: at.iteration == 10)
    resumed = cr.reconstruct(scan, **run, backend="cpu")
    assert error(resumed.image, cr.reconstruct(scan, method=run["method"]).image) < 1e-3
