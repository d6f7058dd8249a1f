"""Promises to those who used release 0.1.0, which wrote every file in `files/0.1.0`."""

import json
from pathlib import Path

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.io.text import read_versioned
from tests.helpers import error
from tests.io.writers import header, lines_of, vendor, write_ismrmrd
from tests.released.helpers import finished_by_the_release, write_raw_spokes


@pytest.fixture(autouse=True)
def _in_its_files(in_files_of):
    in_files_of("0.1.0")


@pytest.mark.parametrize("name", ["lines", "spokes"])
def test_a_record_repeats_its_run(command, name):
    expected = np.load(f"{name}_image.npy")
    command("recon", f"{name}.npz", "again.npy", "--params", f"{name}_image.npy.json")
    command("recon", f"{name}.npz", "third.npy", "--params", "again.npy.json")
    assert "warning" not in command(
        "recon", f"{name}.npz", "repeated.npy", "--repeat", f"{name}_image.npy.json"
    )
    command("recon", f"{name}.npz", "new.npy", "--iterations", 30)
    params = json.loads(Path(f"{name}_image.npy.json").read_text())["parts"][0]["params"]
    in_python = cr.reconstruct(**np.load(f"{name}.npz"), method=params).image
    for image in (*map(np.load, ("again.npy", "third.npy", "repeated.npy")), in_python):
        assert error(image, expected) < 1e-3
    assert error(np.load("new.npy"), expected) > 1e-2


def test_a_checkpoint_resumes_in_python_and_then_from_the_command(command):
    seen = []
    cr.reconstruct(
        cr.load("lines.npz"),
        method=cr.KtSLR(iterations=30),
        checkpoint="lines.checkpoint",
        callback=lambda at: seen.append(at.iteration) or at.iteration == 15,
    )
    assert seen == [11, 12, 13, 14, 15]
    command("recon", "lines.npz", "out.npy", "--iterations", 30, "--checkpoint", "lines.checkpoint")
    assert error(np.load("out.npy"), np.load("lines_image.npy")) < 1e-3


def test_a_raw_files_checkpoint_resumes_in_python_with_no_edition_named():
    seen, scan = [], cr.load(write_raw_spokes())
    result = cr.reconstruct(
        scan,
        method=cr.KtSLR(iterations=30),
        checkpoint="raw.checkpoint",
        callback=lambda at: seen.append(at.iteration),
    )
    assert seen[0] == 11
    assert error(result.image, np.load("raw_image.npy")) < 1e-3


def test_a_checkpoint_of_another_job_is_still_refused(command):
    flags = ("--iterations", 40, "--checkpoint", "lines.checkpoint")
    assert "other iterations" in command("recon", "lines.npz", "out.npy", *flags, status=2)


def test_a_benchmark_opens(command):
    assert "normal_lines" in command("bench", "compare", "benchmark.json", "benchmark.json")


def test_an_experiment_opens():
    stored = read_versioned(Path("experiment.json"), {"cupyrecon experiment": 1})
    assert stored["rows"]


def status_of(scan, **options):
    return (
        cr.batch(scan, "out", format="npy", dry_run=True, iterations=30, **options).scans[0].status
    )


def test_a_finished_batch_is_not_redone():
    finished_by_the_release(Path("lines.npz"), "lines_image.npy")
    assert status_of("lines.npz") == "up to date"
    assert status_of("lines.npz", map_sets=2) == status_of("lines.npz", coils=2) == "waiting"
    released = json.loads(Path("report.json").read_text())
    cr.batch("lines.npz", "out", format="npy", iterations=30)
    report = json.loads(Path("out/report.json").read_text())
    assert released.keys() <= report.keys()
    assert released["scans"][0].keys() <= report["scans"][0].keys()
    assert report["scans"][0]["status"] == status_of("lines.npz") == "up to date"


@pytest.mark.parametrize("fault", ["sets", "embedded lines", "weights"])
def test_a_batch_is_redone_if_the_release_misread_its_scan(fault):
    kspace, xml, scan = np.load("lines.npz")["kspace"], header((24, 24)), Path("scan.h5")
    if fault == "sets":
        write_ismrmrd(scan, xml, lines_of(kspace) + lines_of(kspace, set=1))
    elif fault == "embedded lines":
        even, mode = np.arange(24) % 2 == 0, "<calibrationMode>embedded</calibrationMode>"
        write_ismrmrd(
            scan,
            header((24, 24), extra=mode),
            lines_of(kspace, even) + lines_of(kspace, ~even, flags=[20]),
        )
    else:
        np.savez(scan := Path("scan.npz"), kspace=kspace, mask=np.linspace(0.1, 1, 24))
    finished_by_the_release(scan, "lines_image.npy")
    assert status_of(scan) == "waiting"
    assert status_of(scan, edition=1) == "up to date"


@pytest.mark.usefixtures("worker_in_process")
def test_a_siemens_output_is_made_again_and_the_batch_says_why(command):
    geometry = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    readouts = lines_of(np.load("lines.npz")["kspace"], **geometry)
    scan = write_ismrmrd(Path("scan.h5"), header((24, 24), extra=vendor("SIEMENS")), readouts)
    finished_by_the_release(scan, "lines_image.npy")
    assert status_of(scan, edition=1) == "waiting"
    run = ("batch", scan, "-o", "out", "--format", "npy", "--iterations", 30, "--workers", 1)
    assert "turned Siemens images by 180°" in command(*run, "--dry-run")
    assert "turned Siemens images by 180°" in command(*run)
    assert "180°" in json.loads(Path("out/report.json").read_text())["scans"][0]["outdated"]
    assert status_of(scan) == "up to date"
