"""Promises to those who used release 0.2.0, which wrote every file in `files/0.2.0`."""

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


@pytest.mark.parametrize("name", RUNS)
def test_a_results_params_repeat_its_run(name):
    scan, options = RUNS[name]
    params = read_json(f"{name}_image.npy.json")["parts"][0]["params"]
    image, expected = (
        cr.reconstruct(cr.load(scan, **options), method=params).image,
        np.load(f"{name}_image.npy"),
    )
    assert error(image, expected) < 1e-3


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
