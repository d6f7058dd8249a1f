"""The continuous scans of `simulate`, as the tutorial reconstructs them."""

import json

import numpy as np
import pytest

from cupyrecon.mri.continuous import InversionRecovery
from tests.helpers import magnitude_error
from tests.io.writers import read_bart


def test_free_breathing_with_its_true_motion(tmp_path, command):
    scan, out = tmp_path / "chest.npz", tmp_path / "out.npy"
    sizes = ("--size", 16, "--readouts", 1500, "--coils", 2, "--heart-rate", 100)
    command("simulate", "free-breathing", scan, *sizes)
    beats = []
    for gate in ("cardiac", tmp_path / "chest_motion.csv"):
        command("recon", scan, out, "--gate", gate, "--phases", 4, "--iterations", 1, "--overwrite")
        record = json.loads((tmp_path / "out.npy.json").read_text())
        beats.append(record["parts"][0]["gating"]["cardiac"]["beats"][1:6])
    np.testing.assert_allclose(*beats, atol=0.05)
    assert np.load(out).shape == (4, 4, 16, 16)


def test_inversion_recovery_in_barts_layout(tmp_path, command):
    command("simulate", "inversion-recovery", tmp_path / "k.cfl", "--size", 24, "--readouts", 300)
    assert read_bart(tmp_path / "k_basis").shape[:7] == (1, 1, 1, 1, 1, 300, 4)
    files = ("--traj", tmp_path / "k_traj", "--basis", tmp_path / "k_basis")
    command("recon", tmp_path / "k.cfl", tmp_path / "out.npy", *files)
    truth = np.tensordot(*InversionRecovery(size=24, readouts=300).tissues, 1)
    assert magnitude_error(np.load(tmp_path / "out.npy"), truth) < 0.05


@pytest.mark.parametrize("kind", ["phantom", "inversion-recovery"])
def test_an_option_of_another_kind_of_scan_is_refused(tmp_path, command, kind):
    message = command("simulate", kind, tmp_path / "a.npz", "--heart-rate", 60, status=2)
    assert "--heart-rate is for free-breathing" in message
    assert not list(tmp_path.iterdir())
