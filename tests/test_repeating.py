"""recon --repeat, and what --params says of a record."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error, small_scan

TRUTH, SCAN = small_scan(size=24, frames=4)
SPOKES = small_scan("golden", size=24, frames=4)[1]
BRIEF = ("--iterations", 6)


@pytest.fixture(autouse=True)
def _scans(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    monkeypatch.chdir(tmp_path / "study")
    np.save("lines.npy", SCAN.kspace)
    np.save("slices.npy", [SCAN.kspace, small_scan(size=24, frames=4, level=0.1)[1].kspace])
    np.savez("spokes.npz", kspace=SPOKES.kspace, traj=SPOKES.traj)
    np.savez("maps.npz", first=SCAN.sens, second=SCAN.sens[::-1])
    np.save("start.npy", TRUTH)


def assert_same(first, second):
    assert error(np.load(first), np.load(second)) == 0


@pytest.mark.parametrize(
    "run",
    [
        "lines.npy --coils 2 --no-whiten --precision double",
        "lines.npy --sens maps.npz:first --initial start.npy --block none",
        "lines.npy --tune --map-sets 2",
        "lines.npy --method nlrcs --group 8 --edition 1",
        "slices.npy --axes slice,frame,coil,x,y",
        "spokes.npz --spokes-per-frame 8 --widen 1.3 --basis auto:2",
    ],
)
def test_a_record_repeats_its_run_and_so_does_the_repeats_own(run, command):
    scan, *flags = run.split()
    command("recon", scan, "first.npy", *flags, *BRIEF)
    assert "records" not in command("recon", scan, "second.npy", "--repeat", "first.npy.json")
    command("recon", scan, "third.npy", "--repeat", "second.npy.json")
    assert_same("second.npy", "first.npy")
    assert_same("third.npy", "first.npy")


def test_its_files_are_found_from_another_folder_and_after_a_move(command, monkeypatch):
    command("recon", "lines.npy", "first.npy", "--sens", "maps.npz:first", *BRIEF)
    monkeypatch.chdir("..")
    np.savez("maps.npz", first=SCAN.sens[::-1])  # another scan's, under the same name
    command("recon", "study/lines.npy", "a.npy", "--repeat", "study/first.npy.json")
    shutil.move("study", "moved")
    repeat = ("recon", "moved/lines.npy", "b.npy", "--repeat", "moved/first.npy.json")
    command(*repeat)
    assert_same("a.npy", "moved/first.npy")
    assert_same("b.npy", "moved/first.npy")
    Path("moved/maps.npz").unlink()
    assert "the checksum of the --sens file differs" in command(*repeat, "--overwrite")
    Path("maps.npz").unlink()
    assert "Name it with --sens" in command(*repeat, "--overwrite", status=2)


def test_another_input_gets_a_warning_and_weights_of_its_own(command):
    command("recon", "lines.npy", "first.npy", "--coils", 2, *BRIEF)
    np.save("lines.npy", np.load("slices.npy")[1])
    command("recon", "lines.npy", "fresh.npy", "--coils", 2, *BRIEF)
    printed = command("recon", "lines.npy", "again.npy", "--repeat", "first.npy.json", "-q")
    (warning,) = json.loads(Path("again.npy.json").read_text())["warnings"]
    assert "the input is not the one" in warning
    assert warning in printed
    assert_same("again.npy", "fresh.npy")


@pytest.mark.parametrize("flags", [("--coils", 3), ("--quality", "best"), ("--method", "lpluss")])
def test_a_flag_is_added_to_the_recorded_command(flags, command):
    command("recon", "lines.npy", "first.npy", "--coils", 2, *BRIEF)
    command("recon", "lines.npy", "fresh.npy", "--coils", 2, *flags, *BRIEF)
    printed = command(
        "recon", "lines.npy", "again.npy", "--repeat", "first.npy.json", *flags, *BRIEF
    )
    assert "warning" not in printed
    assert_same("again.npy", "fresh.npy")


def test_a_repeat_names_the_patient_only_on_request(command):
    command("recon", "lines.npy", "first.npy", "--patient-details", "--keep-phase", *BRIEF)
    command("recon", "lines.npy", "again.npy", "--repeat", "first.npy.json")
    settings = json.loads(Path("again.npy.json").read_text())["settings"]
    assert (settings["patient_details"], settings["keep_phase"]) == (False, True)


def test_params_names_what_it_leaves_out(command, caplog):
    axes = ("--axes", "slice,frame,coil,x,y")
    command("recon", "slices.npy", "first.npy", *axes, "--coils", 2, "--no-whiten", *BRIEF)
    printed = command("recon", "slices.npy", "a.npy", *axes, "--params", "first.npy.json", "-q")
    assert "leaves out --no-whiten, --coils 2, each slice's" in printed
    assert "--axes" not in printed
    caplog.clear()
    cr.batch("lines.npy", "out", params="first.npy.json", dry_run=True)
    assert "--coils 2" in caplog.text
    command("recon", "lines.npy", "plain.npy", *BRIEF)
    assert "warning" not in command("recon", "lines.npy", "b.npy", "--params", "plain.npy.json")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"format": "cupyrecon parameters"}, "Use --params"),
        ({"settings": 7}, "not a whole record"),
        ({"parts": [{}]}, "not a whole record"),
        ({"parts": []}, "not a whole record"),
        ({"checksums": {"scan": 1}}, "not a whole record"),
        ({"settings": {"edition": 2, "shim_map": "b0.npy"}}, "no option 'shim_map'"),
        ({"settings": {"edition": 99}}, "edition must be"),
        ({"settings": {"edition": 2, "sens": "a\0b"}}, "sens must be plain text"),
    ],
)
def test_a_record_that_cannot_be_repeated_is_refused(damage, message, command):
    command("recon", "lines.npy", "first.npy", "--sens", "maps.npz:first", "--iterations", 1)
    record = json.loads(Path("first.npy.json").read_text())
    Path("first.npy.json").write_text(json.dumps(record | damage))
    assert message in command("recon", "lines.npy", "a.npy", "--repeat", "first.npy.json", status=2)
