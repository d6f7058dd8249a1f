import json
from pathlib import Path

import numpy as np
import pytest

from cupyrecon.job import Settings
from tests.helpers import small_scan

FLAGS = ("--axes", "slice,frame,coil,x,y", "--iterations", 3, "--noise", 0.02)


@pytest.fixture(autouse=True)
def two_slices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", np.stack([small_scan("lines", 1, 24, 3, n)[1].kspace for n in (12, 8)]))


def figures(output):
    record = json.loads(Path(f"{output}.json").read_text(), parse_constant=pytest.fail)
    return [part["quality"] for part in record["parts"]]


def test_recon_prints_and_records_the_figures_and_a_repeat_can_add_the_probe(command):
    assert "fits worst: acceleration" in command("recon", "k.npy", "a.npy", *FLAGS)
    assert [(q["acceleration"], q["retention"]) for q in figures("a.npy")] == [(2, None), (3, None)]
    printed = command("recon", "k.npy", "b.npy", "--repeat", "a.npy.json", "--probe", "-q")
    assert "a 3-pixel change of one frame keeps about" in printed
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    assert [len(own["retention"]["shares"]) for own in figures("b.npy")] == [5, 5]


def test_a_resumed_run_probes_the_slices_that_were_finished_without(command, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Settings, "write", lambda *given, **more: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            command("recon", "k.npy", "a.npy", *FLAGS, "--checkpoint", "ck")
    command("recon", "k.npy", "a.npy", *FLAGS, "--checkpoint", "ck", "--probe")
    assert all(own["retention"] for own in figures("a.npy"))


@pytest.mark.usefixtures("worker_in_process")
def test_a_batch_keeps_the_figures_of_its_finished_parts(command):
    command("recon", "k.npy", "a.npy", *FLAGS, "--probe")
    command("batch", "k.npy", "-o", "out", "--format", "npy", "--workers", 1, *FLAGS, "--probe")
    assert figures("out/k.npy") == figures("a.npy")
    (scan,) = json.loads(Path("out/report.json").read_text())["scans"]
    assert scan["quality"][1] == {"index": {"slice": 1}, **figures("a.npy")[1]}
