"""The weights allow for all of a scan's errors, not for thermal noise alone."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import CpuBackend
from cupyrecon.calibration.error import error_of, every_nth_frame
from cupyrecon.mri.problem import pose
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
    jitter = np.exp(0.08j * np.random.default_rng(0).standard_normal(shape)).astype(np.complex64)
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


def test_some_frames_of_a_long_series_are_the_problem_that_they_would_pose_alone():
    scan, backend = small_scan("golden", 4, 32, 21)[1], CpuBackend()
    few = replace(scan, kspace=scan.kspace[::2], traj=scan.traj[::2])
    thinned = every_nth_frame(scan, pose(scan.checked(), backend, np.complex64), 2)
    alone = pose(few.checked(), backend, np.complex64)
    x, ratio = 0.9 * alone.problem.first_image(), thinned.gain / alone.gain
    assert thinned.observations == pytest.approx(alone.observations, rel=1e-4)
    assert error_of(thinned, ratio * x) == pytest.approx(ratio * error_of(alone, x), rel=1e-3)


def test_a_fault_in_frames_that_the_pilot_skips_still_raises_a_warning():
    scan = small_scan("golden", 4, 32, 20)[1]
    jitter = np.exp(1j * np.random.default_rng(0).standard_normal((20, 1, 12, 1)))
    jitter[::2] = 1
    result = cr.reconstruct(replace(scan, kspace=(scan.kspace * jitter).astype(np.complex64)))
    assert any("misfit" in line for line in result.warnings)
