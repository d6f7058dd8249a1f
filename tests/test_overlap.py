"""Reading and writing go on while a GPU solves, and small parts share it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cupyrecon.api.scans import PreparedPart
from cupyrecon.backend import select_backend
from cupyrecon.batching import open_scans, tasks
from cupyrecon.batching.cluster import worker_threads
from cupyrecon.batching.leftovers import PREVIEWS
from cupyrecon.batching.plan import WORK_FOLDER, plan_batch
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


@pytest.fixture
def worker(machine, tmp_path, monkeypatch):
    """Runs steps as a GPU's worker does, each on a thread. Its entries are three scans."""
    kspace = small_scan("lines", 1, 16, 3, 8)[1].kspace
    for name in "abc":
        np.save(tmp_path / f"{name}.npy", kspace)
    (tmp_path / "out" / WORK_FOLDER / PREVIEWS).mkdir(parents=True)
    options = {"axes": "frame,coil,x,y", "backend": "cuda", **BRIEF}
    entries = plan_batch([tmp_path / "?.npy"], tmp_path / "out", "npy", options)
    monkeypatch.setattr(tasks, "_sizes_solved", set())
    backend = select_backend("cuda")

    def solve(entry):
        return tasks.solve_whole(entry, backend, tasks.survey(entry, backend, False))

    with ThreadPoolExecutor(4) as threads:
        yield entries, lambda entry: threads.submit(solve, entry)


def test_one_scan_is_read_and_another_written_while_a_third_has_the_device(worker, monkeypatch):
    (first, second, third), start = worker
    monkeypatch.setattr(tasks, "SMALL_BYTES", 0)
    meeting, reached = threading.Barrier(3, timeout=PATIENCE), threading.Semaphore(0)

    def hold_once(owner, name):
        original = getattr(owner, name)

        def held(*arguments, **keywords):
            monkeypatch.setattr(owner, name, original)
            reached.release()
            meeting.wait()
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, name, held)

    steps = []
    for entry, place in zip(
        (first, second, third),
        ((Settings, "write"), (Settings, "reconstruct"), (open_scans, "open_scan")),
        strict=True,
    ):
        hold_once(*place)
        steps.append(start(entry))
        assert reached.acquire(timeout=PATIENCE)
    assert all(step.result()["parts"] for step in steps)


@pytest.mark.parametrize("are_small", [True, False])
def test_only_small_scans_share_a_device_each_on_its_own_stream(worker, monkeypatch, are_small):
    (first, *others), start = worker
    monkeypatch.setattr(tasks, "SMALL_BYTES", tasks.SMALL_BYTES * are_small)
    start(first).result()
    solve, meeting, events = Settings.reconstruct, threading.Barrier(1 + are_small), []

    def noted(settings, part, method, backend, watch):
        events.append(backend.current_stream())
        meeting.wait(PATIENCE)
        result = solve(settings, part, method, backend, watch)
        events.append("out")
        return result

    monkeypatch.setattr(Settings, "reconstruct", noted)
    for step in list(map(start, others)):
        step.result()
    assert events.index("out") == 1 + are_small
    assert len(set(events) - {"out"}) == 1 + are_small
    assert all(np.array_equal(np.load(own.output), np.load(first.output)) for own in others)


def test_an_error_in_reading_ahead_comes_when_that_part_is_taken():
    with ReadAhead(lambda number: 1 / (1 - number), 2) as parts:
        parts.begin(1)
        parts.begin(2)
        assert parts.take(0) == 1
        with pytest.raises(ZeroDivisionError):
            parts.take(1)


def test_only_a_gpus_worker_has_several_threads(monkeypatch):
    install_nvml(monkeypatch, [])
    assert worker_threads({"auto"}) == 1
    install_nvml(monkeypatch, [gpu(0, 1)])
    assert [worker_threads({name}) for name in ("auto", "cuda:0", "cpu")] == [4, 4, 1]
