"""recon --checkpoint on a scan of several slices."""

from pathlib import Path

import numpy as np
import pytest

from cupyrecon.job import Settings
from tests.helpers import error, small_scan
from tests.io.writers import header, lines_of, write_ismrmrd

SCAN = small_scan(size=24, frames=4, coils=2)[1]
RUN = ("recon", "scan.h5", "out.npy", "--iterations", 10, "--checkpoint", "ck")


def write_scan(gain=1):
    readouts = [r for n in range(4) for r in lines_of(SCAN.kspace * (gain + n), SCAN.mask, slice=n)]
    write_ismrmrd(Path("scan.h5"), header((24, 24)), readouts)


@pytest.fixture
def solved(tmp_path, monkeypatch, command):
    """After a run that was cut off in its third slice: the slices that are solved from now on."""
    monkeypatch.chdir(tmp_path)
    write_scan()
    reconstruct, slices = Settings.reconstruct, []

    def watched(self, part, *arguments, **keywords):
        slices.append(part.given.placement.index["slice"])
        if slices == [0, 1, 2] and not Path("interrupted").exists():
            Path("interrupted").touch()
            raise KeyboardInterrupt
        return reconstruct(self, part, *arguments, **keywords)

    monkeypatch.setattr(Settings, "reconstruct", watched)
    command(*RUN, status=130)
    slices.clear()
    return slices


def test_finished_slices_are_not_solved_again_however_short_they_are(solved, command):
    assert "2 of the 4 parts are done" in command(*RUN)
    assert solved == [2, 3]
    assert not list(Path().glob("ck*"))
    command("recon", "scan.h5", "whole.npy", "--iterations", 10)
    assert error(np.load("out.npy"), np.load("whole.npy")) == 0


def test_slices_are_solved_again_if_their_maps_are_now_wanted(solved, command):
    command(*RUN, "--save-sens", "maps.npy")
    assert (solved, np.load("maps.npy").shape) == ([0, 1, 2, 3], (4, 2, 24, 24))


def test_slices_of_another_job_or_damaged_ones_are_never_used(solved, command):
    assert "other coils" in command(*RUN, "--coils", 1, status=2)
    Path("ck.1.v1.done").write_bytes(b"PK")
    assert "was damaged" in command(*RUN, status=1)
    write_scan(gain=2)
    assert "other scan" in command(*RUN, status=2)
    assert not solved


def test_a_checkpoint_may_not_take_an_outputs_name(solved, command):
    assert "which the image needs" in command(*RUN, "--checkpoint", "out.npy", status=2)
