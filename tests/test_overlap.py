"""The next part is read and prepared while a GPU solves this one."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from cupyrecon.api.scans import PreparedPart
from cupyrecon.batching import tasks
from cupyrecon.batching.cluster import worker_threads
from cupyrecon.job import Settings
from cupyrecon.overlap import ReadAhead
from cupyrecon.solvers.momentum import Momentum
from tests.emulated.nvml import gpu, install_nvml
from tests.helpers import error, small_scan

BRIEF = {"iterations": 3, "noise": 0.01, "block": 4}
PATIENCE = 60  # seconds; only a failing test waits so long


@pytest.fixture
def slices(tmp_path):
    scan = small_scan("lines", 1, 16, 3, 8)[1]
    np.save(tmp_path / "scan.npy", np.stack([n * scan.kspace for n in (1, 2, 3)]))
    return tmp_path / "scan.npy", "slice,frame,coil,x,y"


@pytest.fixture
def overlaps(monkeypatch):
    """Holds each solve but the last in its second iteration, until the next part is prepared."""
    prepare, step = PreparedPart.of, Momentum.step
    prepared, seen = threading.Semaphore(0), []

    def preparing(*arguments):
        part = prepare(*arguments)
        prepared.release()
        return part

    def stepping(solver, iteration):
        if iteration == 1 and len(seen) < 2:
            seen.append(all(prepared.acquire(timeout=PATIENCE) for _ in range(1 + (not seen))))
        return step(solver, iteration)

    monkeypatch.setattr(PreparedPart, "of", preparing)
    monkeypatch.setattr(Momentum, "step", stepping)
    return seen


def test_recon_prepares_the_next_slice_meanwhile(command, machine, slices, overlaps, tmp_path):
    flags = [word for name, value in BRIEF.items() for word in (f"--{name}", value)]
    for backend in ("cuda", "cpu"):
        output = tmp_path / f"{backend}.npy"
        command("recon", slices[0], output, "--axes", slices[1], "--backend", backend, *flags)
    assert overlaps == [True, True]
    assert error(np.load(tmp_path / "cuda.npy"), np.load(tmp_path / "cpu.npy")) < 1e-3


class Entry(SimpleNamespace):
    __hash__ = object.__hash__


def test_a_workers_threads_overlap_but_take_turns_on_the_device(
    machine, slices, overlaps, monkeypatch
):
    settings = Settings.of({"axes": slices[1], "backend": "cuda", **BRIEF})
    entry, solve, solving = Entry(source=slices[0], settings=settings), Settings.reconstruct, []
    monkeypatch.setattr(tasks, "_kept_backend", tasks.select_backend)

    def alone(*arguments):
        solving.append("in")
        solve(*arguments)
        solving.append("out")

    monkeypatch.setattr(Settings, "reconstruct", alone)
    threads = [
        threading.Thread(target=tasks._solved, args=(entry, part, settings.method, None))
        for part in range(3)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert overlaps == [True, True]
    assert solving == ["in", "out"] * 3


def test_an_error_in_reading_ahead_comes_when_that_part_is_taken():
    with ReadAhead(lambda number: 1 / (1 - number), 2) as parts:
        parts.begin(1)
        parts.begin(2)
        assert parts.take(0) == 1
        with pytest.raises(ZeroDivisionError):
            parts.take(1)


def test_only_a_gpus_worker_has_two_threads(monkeypatch):
    install_nvml(monkeypatch, [])
    assert worker_threads({"auto"}) == 1
    install_nvml(monkeypatch, [gpu(0, 1)])
    assert [worker_threads({name}) for name in ("auto", "cuda:0", "cpu")] == [2, 2, 1]
