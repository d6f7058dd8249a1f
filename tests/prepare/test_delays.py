from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error, noise, off_grid, prepared, small_scan
from tests.odd_objects import ECHOES, spokes_in_turn


def delayed(pattern, delays, phase=(0, 0)):
    """A scan with its nominal trajectory, the true one, and the samples without eddy currents."""
    truth, scan = small_scan(pattern, 4, 48, 8, 15)
    steps = scan.traj[:, :, 1:2] - scan.traj[:, :, :1]
    true_traj = scan.traj + steps @ np.array(delays)
    clean = off_grid(truth[:, None] * scan.sens, true_traj) + 0.003 * noise(*scan.kspace.shape)
    turns = np.exp(1j * (steps / np.linalg.norm(steps, axis=-1, keepdims=True)) @ np.array(phase))
    return replace(scan, kspace=clean * turns[:, None]), true_traj, clean


@pytest.mark.parametrize(("pattern", "asked"), [("golden", None), ("radial", True)])
@pytest.mark.parametrize(
    "delays", [[[0, 0], [0, 0]], [[0.8, 0.1], [0.1, -0.5]], [[2.2, 0], [0, 1.6]]]
)
def test_gradient_delays(pattern, delays, asked):
    scan, true_traj, _ = delayed(pattern, delays)
    assert np.abs(prepared(scan, correct_delays=asked).traj - true_traj).max() < 0.02


def test_the_phase_of_eddy_currents_is_taken_off():
    scan, true_traj, clean = delayed("golden", [[0.4, 0], [0, -0.3]], phase=(0.2, -0.3))
    found = prepared(scan)
    assert np.abs(found.traj - true_traj).max() < 0.02
    assert error(found.kspace, clean) < 0.01


@pytest.mark.parametrize("level", [0.01, 0.3])
def test_a_true_trajectory_is_left_as_it_is(level):
    scan = small_scan("golden", level=level)[1]
    np.testing.assert_array_equal(prepared(scan).traj, scan.traj)


@pytest.mark.parametrize("delay", [0, 0.6])
def test_a_jump_of_contrast_between_frames_is_no_delay(delay):
    scan, true_traj = spokes_in_turn(ECHOES, delay)
    assert np.abs(prepared(scan).traj - true_traj).max() < 0.01


def test_it_can_be_turned_off():
    scan = delayed("golden", [[1, 0], [0, 1]])[0]
    np.testing.assert_array_equal(prepared(scan, correct_delays=False).traj, scan.traj)


def test_other_trajectories_are_refused_only_if_it_was_asked_for():
    scan = small_scan("golden")[1]
    bent = replace(scan, traj=scan.traj + np.sin(scan.traj[..., ::-1]))
    np.testing.assert_array_equal(prepared(bent).traj, bent.traj)
    with pytest.raises(cr.InputError, match="straight"):
        prepared(bent, correct_delays=True)
