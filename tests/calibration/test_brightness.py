"""A bright bolus must not decide the coil maps."""

from dataclasses import replace

import numpy as np
import pytest

from cupyrecon.backend import select_backend
from cupyrecon.calibration.brightness import frame_gains
from cupyrecon.mri import sampling
from cupyrecon.mri.acquisition import Acquisition
from tests.calibration.test_maps import estimated
from tests.helpers import dft, loop_coils, noise, off_grid, small_scan

GRID, FRAMES = (48, 48), 8
X, Y = np.mgrid[-24:24, -24:24] / 24
BODY = np.hypot(X / 0.7, Y / 0.8) < 1
SPOT = np.exp(-((np.hypot(X - 0.3, Y - 0.3) / 0.1) ** 4))
MAPS = loop_coils(4, GRID)
RADII = 24 * np.hypot(X, Y)


def bolus_scan(pattern, brightness, frames):
    images = (BODY + brightness * SPOT * (np.arange(FRAMES) < frames)[:, None, None])[
        :, None
    ] * MAPS
    if pattern == "spokes":
        traj = sampling.golden_spokes(FRAMES, 16, GRID)
        kspace = off_grid(images, traj)
        return Acquisition(kspace + 0.01 * noise(*kspace.shape), traj=traj, shape=GRID)
    mask = sampling.random_lines(FRAMES, 16, GRID, np.random.default_rng(0)) | (pattern == "full")
    return Acquisition((dft(images) + 0.01 * noise(*images.shape)) * mask[:, None])


def map_error(maps):
    """The RMS sine of the angle to the true maps, within the body."""
    overlap = np.abs((maps.conj() * MAPS).sum(axis=0))
    cosine = overlap / np.linalg.norm(maps, axis=0) / np.linalg.norm(MAPS, axis=0)
    return np.sqrt(np.mean(1 - cosine[BODY] ** 2))


@pytest.mark.parametrize(
    ("pattern", "brightness", "frames"), [("full", 1e4, 6), ("lines", 2e3, 2), ("spokes", 2e3, 1)]
)
def test_the_maps_hold_away_from_a_bolus(pattern, brightness, frames):
    scan = bolus_scan(pattern, brightness, frames)
    assert map_error(estimated(scan)) < 0.03
    assert map_error(estimated(scan, edition=2)) > 0.1


@pytest.mark.proof
def test_they_hold_on_a_gpu(machine):
    scan = bolus_scan("full", 2e3, 2)
    assert (
        map_error(estimated(replace(scan, kspace=scan.kspace[1:4]), select_backend("cuda"))) < 0.03
    )


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_an_ordinary_scan_keeps_its_maps(pattern):
    scan = small_scan(pattern)[1]
    assert np.array_equal(estimated(scan), estimated(scan, edition=2))


def gains_of(images, trust=1):
    power = np.abs(dft(images) + 0.01 * noise(*images.shape)) ** 2
    return frame_gains(power, np.ones(images.shape) * trust, RADII)


def test_frames_of_noise_set_no_level_and_gain_no_weight():
    gains = gains_of(np.array([0 * BODY, BODY, BODY + 1000 * SPOT]))
    assert gains[1] == 1
    assert gains[0] == gains[2] < 0.1
    assert (gains_of(np.array([0 * BODY, BODY, 2 * BODY])) == 1).all()
    assert (gains_of(np.zeros((3, *GRID))) == 1).all()


def test_a_bolus_of_one_pixel_is_not_taken_for_noise():
    faint, bright = gains_of(np.array([BODY, BODY + 1e4 * (RADII == 0)]))
    assert bright < 0.01 * faint


def test_frames_that_miss_the_central_line_are_not_taken_for_faint_ones():
    interleaved = np.arange(48) % 4 == np.arange(4)[:, None, None]
    assert (gains_of(np.array([BODY] * 4), interleaved) == 1).all()
