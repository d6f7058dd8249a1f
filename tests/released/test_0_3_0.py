"""Promises to those who use release 0.3.0, which wrote every file in `files/0.3.0`."""

from pathlib import Path

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error
from tests.released.helpers import finished_by_the_release


@pytest.fixture(autouse=True)
def _in_its_files(in_files_of):
    in_files_of("0.3.0")


def test_a_record_of_a_short_run_repeats_it(command):
    command("recon", "lines.npz", "again.npy", "--repeat", "lines_image.npy.json")
    assert error(np.load("again.npy"), np.load("lines_image.npy")) < 1e-3


def test_a_checkpoint_resumes_along_its_motion():
    seen = []
    result = cr.reconstruct(
        cr.load("spokes.npz"),
        method=cr.KtSLR(compensate_motion=True),
        checkpoint="spokes.checkpoint",
        callback=lambda at: seen.append(at.iteration),
    )
    assert seen[0] == 31
    assert error(result.image, np.load("spokes_image.npy")) < 1e-3


def test_a_finished_batch_is_not_redone():
    finished_by_the_release(Path("lines.npz"), "lines_image.npy")
    (scan,) = cr.batch("lines.npz", "out", format="npy", iterations=20, dry_run=True).scans
    assert scan.status == "up to date"
