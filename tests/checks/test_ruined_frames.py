from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.simulation import simulate
from tests.emulated import emulated_gpus

CHEST, TIME = perfusion_phantom(32, 10), np.arange(10)[:, None, None]
ROWS, COLUMNS = np.ogrid[:32, :32]
SAMPLINGS = {
    "lines": ("lines", 12, 4),
    "spokes": ("golden", 12, 3),
    "lines, one coil": ("lines", 20, 1),
    "spokes, one coil": ("golden", 12, 1),
}
SOUND = {
    "a bolus": CHEST + 10 * (np.hypot(ROWS - 16, COLUMNS - 12) < 3) * (TIME == 5),
    "an empty baseline": CHEST * (TIME > 1),
    "decaying echoes": CHEST[-1] * np.exp((0.02j * ROWS - 0.5) * TIME),
    "a rolling ball": 1.0 * (np.hypot(ROWS - 16, COLUMNS - 6 - 2 * TIME) < 4),
}
QUICK = cr.KtSLR(iterations=32)


def shaken(sampling, frames, series=CHEST):
    """In those frames, the body is in another place for each readout."""
    scan, rng = simulate(series, *SAMPLINGS[sampling], 0.02), np.random.default_rng(0)
    for t in frames:
        if scan.traj is None:
            turns = (np.arange(32) - 16) * rng.uniform(-3, 3, 32)
        else:
            turns = scan.traj[t, ..., 1] * rng.uniform(-3, 3, (12, 1))
        scan.kspace[t] *= np.exp(2j * np.pi * turns / 32)
    return scan


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_ruined_frames_are_named(sampling):
    (line,) = cr.reconstruct(shaken(sampling, [4, 5]), method=QUICK).warnings
    assert line.startswith("warning: frames [4, 5] look ruined by motion")


def test_one_of_few_frames_is_named_by_its_place_on_two_time_axes():
    scan = replace(shaken("spokes", [2], CHEST[:4]), placement=Placement(second_time=2))
    assert "frames [(1, 0)] look ruined" in cr.reconstruct(scan, method=QUICK).warnings[0]


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_no_frame_of_a_sound_scan_is_named(sampling, name):
    warnings = cr.reconstruct(shaken(sampling, [], SOUND[name]), method=QUICK).warnings
    assert [line for line in warnings if "ruined" in line] == []


def test_contrast_that_arrives_within_a_frame_is_no_motion():
    arrival = np.clip(np.arange(120) / 12 - 4, 0, 1)[:, None, None]
    by_spoke = CHEST[0] + arrival * (np.hypot(ROWS - 16, COLUMNS - 12) < 5)
    scan = simulate(by_spoke, "golden", 1, 3)
    result = cr.reconstruct(scan, spokes_per_frame=12, method=QUICK)
    assert result.quality.misfit[4] > 4 * np.median(result.quality.misfit)
    assert result.warnings == ()


def test_heavy_smoothing_is_no_fault_of_a_frame():
    flash = CHEST[-1] * (1 + (TIME == 5) * (ROWS % 2 - 0.5))
    method = cr.KtSLR(rank_weight=0, tv_weight=0.02, time_weight=10, iterations=40)
    result = cr.reconstruct(shaken("lines", [], flash), method=method)
    assert result.quality.misfit[5] > 2 * np.median(result.quality.misfit)
    assert result.warnings == ()


@pytest.mark.parametrize("coils", [1, 2])
def test_a_noisy_reference_frame_with_every_line_is_sound(coils):
    scan = simulate(CHEST, "lines", 32, coils, 0.15)
    mask = simulate(CHEST, "lines", 8).mask | (TIME == 0)
    assert cr.reconstruct(scan, mask=mask, method=QUICK).warnings == ()


@pytest.mark.parametrize("sampling", ["lines", "lines, one coil"])
def test_a_gpu_names_them_too(sampling):
    scan, method = shaken(sampling, [2], CHEST[:5]), replace(QUICK, noise=0.02)
    with emulated_gpus(path="library"):
        (line,) = cr.reconstruct(scan, method=method, backend="cuda").warnings
    assert "frames [2] look ruined" in line
