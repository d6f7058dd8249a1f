import numpy as np
import pytest
from scipy.io import savemat

from cupyrecon.compat.spoilt import why_spoilt
from cupyrecon.io.options import LoadOptions
from tests.helpers import small_scan
from tests.odd_objects import ECHOES, odd_objects, scan_of, spokes_in_turn

RECORD = {"settings": {"edition": 2}}
OBJECTS = odd_objects()
PLAIN = small_scan()[1].kspace
SPIKED = PLAIN.copy()
SPIKED[2, :, 3, 16] = np.abs(PLAIN).max()
BOLUS = scan_of(OBJECTS["sphere aside"], "full", 1, (0,) * 10 + (1, 2, 1)).kspace
SCANS = {
    "tags in the centre's place": (scan_of(OBJECTS["CSPAMM"], "full", 1).kspace, "centred"),
    "tags in a still": (
        scan_of(odd_objects((64, 64), 17, 0.7)["SPAMM"], "lines", 4, seed=4).kspace,
        "spikes",
    ),
    "a bolus in MATLAB": (BOLUS.transpose(2, 3, 1, 0)[:, :, None], "axes"),
    "a plain scan": (PLAIN, None),
    "a true spike": (SPIKED, None),
    "a true corner origin": (np.fft.ifftshift(PLAIN, (2, 3)), None),
    "a peak that may be the centre": (scan_of(OBJECTS["phase ramp"], "full", 1).kspace, None),
}


def written(folder, name):
    if "MATLAB" in name:
        savemat(path := folder / "k.mat", {"kspace": SCANS[name][0]})
    else:
        np.save(path := folder / "k.npy", SCANS[name][0])
    return path


@pytest.mark.parametrize("name", SCANS)
def test_only_a_wrong_guess_is_a_reason(tmp_path, name):
    reason, cause = why_spoilt(RECORD, written(tmp_path, name), LoadOptions()), SCANS[name][1]
    assert cause in reason if cause else reason is None


@pytest.mark.parametrize(
    ("brightness", "delay", "cause"),
    [(ECHOES, 0, "delays"), (ECHOES, 0.6, "misplaced"), (np.ones(6), 0.6, None)],
)
def test_delays_are_a_reason_only_if_they_were_far_off(tmp_path, brightness, delay, cause):
    scan = spokes_in_turn(brightness, delay)[0]
    np.savez(path := tmp_path / "k.npz", kspace=scan.kspace, traj=scan.traj, shape=scan.grid)
    reason = why_spoilt(RECORD, path, LoadOptions())
    assert cause in reason if cause else reason is None


@pytest.mark.parametrize(
    ("record", "options"),
    [
        ({"settings": {"edition": 3}}, {}),
        ({}, {}),
        (RECORD, {"edition": 2}),
        (RECORD, {"recentre": False}),
    ],
)
def test_other_editions_and_guesses_that_were_turned_off(tmp_path, record, options):
    path = written(tmp_path, "tags in the centre's place")
    assert why_spoilt(record, path, LoadOptions(**options)) is None
