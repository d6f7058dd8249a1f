"""Promises to those who used release 0.2.0, which wrote every file in `files/0.2.0`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import select_backend
from tests.helpers import error
from tests.released.helpers import finished_by_the_release, read_json, released_fingerprint

SLICES = {"axes": "slice,frame,coil,x,y", "coils": 2}
RUNS = {  # the scan, and how it was read
    "spokes": ("spokes.npz", {}),
    "basis": ("spokes.npz", {"basis": "auto:3"}),
    "gated": ("chest.npz", {"gate": "motion.csv", "phases": "3,2"}),
}


@pytest.fixture(autouse=True)
def _in_its_files(in_files_of):
    in_files_of("0.2.0")


@pytest.mark.parametrize("name", ["slices", *RUNS])
def test_a_record_repeats_its_run(name, command):
    record = f"{name}_image.npy.json"
    printed = command("recon", read_json(record)["input"], "again.npy", "--repeat", record)
    assert "records" not in printed
    assert error(np.load("again.npy"), np.load(f"{name}_image.npy")) < 1e-3


def test_a_record_without_checksums_still_tells_another_input(command):
    with np.load("spokes.npz") as scan:
        np.savez("other.npz", **{**scan, "kspace": 1.01 * scan["kspace"]})
    printed = command("recon", "other.npz", "again.npy", "--repeat", "spokes_image.npy.json")
    assert "the input is not the recorded one" in printed


@pytest.mark.parametrize("name", ["basis", "gated"])
def test_a_checkpoint_resumes(name):
    (scan, options), seen = RUNS[name], []
    result = cr.reconstruct(
        cr.load(scan, **options),
        checkpoint=f"{name}.checkpoint",
        callback=lambda at: seen.append(at.iteration),
    )
    assert seen[0] == 11
    assert error(result.image, np.load(f"{name}_image.npy")) < 1e-3


def test_a_finished_batch_is_not_redone():
    finished_by_the_release(Path("slices.npz"), "slices_image.npy")
    cr.batch("slices.npz", "out", format="npy", **SLICES)
    report, released = read_json("out/report.json"), read_json("report.json")
    assert released.keys() <= report.keys()
    assert released["scans"][0].keys() <= report["scans"][0].keys()
    assert report["scans"][0]["status"] == "up to date"


@pytest.mark.parametrize(("unit", "status"), [("s", "up to date"), ("ms", "waiting")])
def test_a_batch_is_redone_if_its_gating_signal_was_not_in_seconds(unit, status):
    (belt := Path("belt.csv").absolute()).write_text(f"time,belt\n{unit},mV\n0,1\n5,2\n9,1\n")
    record = read_json("batch_record.json")
    record["settings"]["gate"] = str(belt)
    Path("batch_record.json").write_text(json.dumps(record))
    finished_by_the_release(Path("slices.npz"), "slices_image.npy", belt)
    Path("out/slices.npy.gating.png").touch()
    (scan,) = cr.batch("slices.npz", "out", format="npy", dry_run=True, gate=belt, **SLICES).scans
    assert (scan.status, "as seconds" in str(scan.outdated)) == (status, unit == "ms")


@pytest.mark.usefixtures("worker_in_process")
def test_a_killed_batch_keeps_its_finished_slice():
    work = Path("out/.cupyrecon", released_fingerprint(Path("slices.npz")))
    work.mkdir(parents=True)
    shutil.copy("batch_part.npz", work / "0.v1.npz")
    assert not cr.batch("slices.npz", "out", format="npy", workers=1, **SLICES).failures
    assert read_json("out/slices.npy.json")["usage"][0]["host"] == "node"
    assert error(np.load("out/slices.npy"), np.load("slices_image.npy")) < 1e-3


def test_a_verdict_opens(machine):
    verdicts, released = select_backend("cuda").verdicts, read_json("verdict.json")["verdict"]
    verdicts.folder.mkdir(parents=True, exist_ok=True)
    shutil.copy("verdict.json", verdicts._path(released["step"]))
    assert vars(verdicts.find(released["step"])) == released
