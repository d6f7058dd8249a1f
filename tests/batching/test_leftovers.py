import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.atomic import PARTIAL_PREFIX, staged
from cupyrecon.batching import tasks
from cupyrecon.batching.plan import plan_batch
from cupyrecon.batching.runner import _claimed
from tests.helpers import small_scan

SLICES = {"axes": "slice,frame,coil,x,y", "iterations": 2}


def killed_after_one_slice(scan, suffix, **options):
    np.save(scan, [small_scan(size=24, frames=4, coils=1)[1].kspace] * 2)
    (entry,) = plan_batch([scan], Path("out").absolute(), suffix, SLICES | options)
    (entry.work.parent / "previews").mkdir(parents=True, exist_ok=True)
    survey = tasks.run(tasks.survey, entry, (True,), None, False)
    tasks.run(tasks.solve_part, entry, (0, survey), None, False)
    return entry.work


@pytest.mark.usefixtures("worker_in_process")
def test_slices_of_other_settings_go_once_their_scan_is_done_and_others_are_named(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    superseded = [
        killed_after_one_slice("a.npy", "npy", iterations=3),
        killed_after_one_slice("a.npy", "dcm"),
    ]
    waiting = killed_after_one_slice("b.npy", "npy")
    Path("out/.cupyrecon/previews/deleted.npy.png").touch()
    assert not cr.batch("a.npy", "out", format="npy", workers=1, **SLICES).failures
    assert not any(map(Path.exists, superseded))
    assert (waiting / "0.v1.npz").exists()
    assert f"wait in {waiting}. Run" in caplog.text
    assert os.listdir("out/.cupyrecon/previews") == ["a.npy.png"]  # noqa: PTH208


KILLED = """
import os, pathlib, sys
from cupyrecon.atomic import staged
with staged(pathlib.Path(sys.argv[1])) as partial:
    partial.write_text("an image")
    os._exit(9)
"""


def test_what_a_killed_run_left_is_cleared_at_once_but_a_living_writer_is_spared(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a.nii"], check=False)
    (tmp_path / ".cupyrecon" / "part" / f"{PARTIAL_PREFIX}0a1b2c").mkdir(parents=True)
    assert len(list(tmp_path.rglob(f"{PARTIAL_PREFIX}*"))) == 2
    with staged(tmp_path / "b.nii") as partial, _claimed(tmp_path):
        assert list(tmp_path.rglob(f"{PARTIAL_PREFIX}*")) == [partial.parent]
        partial.write_text("another")
    assert (tmp_path / "b.nii").read_text() == "another"
