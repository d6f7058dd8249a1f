"""Batches on a scheduler and workers that were started separately, and on GPUs that fail."""

import json
import os
import signal
import socket
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client

from tests.batching.runs import (
    BATCH,
    SLICES,
    assert_undisturbed,
    in_workers,
    kept_parts,
    run_batch,
    started,
    statuses,
    write_scans,
)
from tests.emulated.node import node_with
from tests.helpers import small_scan, tool, wait_for
from tests.io.writers import header, lines_of, write_ismrmrd

scans = pytest.fixture(write_scans, autouse=True)


DASK = [sys.executable, "-m", "dask"]
PRIVATE = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Each solve and each output adds a line to a file. A second slice waits for its release.
COUNTED = """import time
    solve, write = Settings.reconstruct, Settings.write
    def note(line):
        with open("events", "a") as events:
            print(line, file=events)
    def solving(self, part, *arguments):
        if part.given.placement.index["slice"] == 1 and os.path.exists("hold"):
            note(f"held {os.getpid()}")
            while os.path.exists("hold"):
                time.sleep(0.01)
        result = solve(self, part, *arguments)
        note("solved")
        return result
    def writing(self, source, *arguments, **extra):
        note(source.name)
        return write(self, source, *arguments, **extra)
    Settings.reconstruct, Settings.write = solving, writing"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Cluster(ExitStack):
    def __init__(self, scheme="tcp"):
        super().__init__()
        self.address = f"{scheme}://127.0.0.1:{free_port()}"
        self.flags = ("--scheduler", self.address, "--iterations", "5")
        self.scheduler = self.enter_context(
            started([*DASK, "scheduler", "--host", self.address, *PRIVATE])
        )

    def worker(self, *flags, env=None):
        own = ["--nthreads", "1", "--host", "127.0.0.1", *PRIVATE, *flags]
        return self.enter_context(started([*DASK, "worker", self.address, *own], env=env))

    def wait_for_workers(self, count):
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=100)


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    monkeypatch.setenv("CUPYRECON_THREADS", "1")


def events():
    return Path("events").read_text().splitlines() if Path("events").exists() else []


def held_workers():
    return [int(line.split()[1]) for line in events() if line.startswith("held")]


def assert_each_done_once():
    done = sorted(line for line in events() if not line.startswith("held"))
    assert done == ["scan0.h5", "scan1.h5", "scan2.h5", *["solved"] * 3 * SLICES]
    assert_undisturbed(iterations=5)
    assert not kept_parts()


def report_warnings():
    return json.loads(Path("out/report.json").read_text())["warnings"]


def test_a_killed_worker_and_then_a_killed_scheduler_lose_nothing_and_repeat_nothing(monkeypatch):
    in_workers(monkeypatch, COUNTED)
    Path("hold").touch()
    with Cluster() as cluster:
        cluster.worker()
        with started([*BATCH, *cluster.flags], stderr=subprocess.PIPE, text=True) as batch:
            os.kill(wait_for(held_workers)[0], signal.SIGKILL)
            wait_for(lambda: len(held_workers()) == 2)  # its nanny has started another
            cluster.scheduler.kill()
            printed = batch.communicate()[1]
        assert batch.returncode == 1
        assert "the Dask scheduler was lost" in printed
        assert "Traceback" not in printed
    assert len(kept_parts()) == events().count("solved") > 0
    assert set(statuses().values()) == {"waiting"}
    Path("hold").unlink()
    with Cluster() as cluster:
        for _ in range(2):
            cluster.worker("--no-nanny")
        run_batch(*cluster.flags)
    assert_each_done_once()


def test_a_worker_that_dies_after_its_work_does_not_make_it_be_done_again(monkeypatch):
    dying = """
    from cupyrecon.batching import tasks
    def then_dying(name):
        step = getattr(tasks, name)
        def done(*arguments, **keywords):
            step(*arguments, **keywords)
            if not os.path.exists(name):
                open(name, "w").close()
                os.kill(os.getpid(), 9)
        setattr(tasks, name, done)
    then_dying("write_finished_part"), then_dying("_publish")"""
    in_workers(monkeypatch, COUNTED + dying)
    run_batch("--iterations", "5", "--workers", "1")
    assert all(Path(name).exists() for name in ("write_finished_part", "_publish"))
    assert_each_done_once()


def test_workers_with_other_code_or_without_the_files_are_named_and_passed_over(monkeypatch):
    trouble = """import cupyrecon, pathlib
    if worker.name == "old":
        cupyrecon.__version__ = "0.1.0"
    if worker.name in ("in", "out"):  # as if that folder were on a disk that it lacks
        hidden, stat = os.path.abspath(worker.name), os.stat
        os.stat = lambda at, **own: stat("/none" if str(at).startswith(hidden) else at, **own)"""
    in_workers(monkeypatch, trouble)
    with Cluster() as cluster:
        for name in ("old", "in", "out"):
            cluster.worker("--no-nanny", "--name", name)
        cluster.wait_for_workers(3)
        printed = run_batch(*cluster.flags, status=2).partition("no worker can run this batch")[2]
        assert printed.count("the worker tcp://127.0.0.1:") == 3
        for words in ("has cupyrecon 0.1.0", "in/scan0.h5 and 2 more", "see the output folder"):
            assert words in printed
        cluster.worker("--no-nanny")
        cluster.wait_for_workers(4)
        run_batch(*cluster.flags)
    assert len(report_warnings()) == Path("out/report.html").read_text().count("gets no work") == 3
    assert_undisturbed(iterations=5)


def test_a_cluster_may_use_tls(monkeypatch):
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key.pem -out cert.pem"
    tool("openssl", *request.split())
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        for kind in ("KEY", "CERT"):
            monkeypatch.setenv(
                f"DASK_DISTRIBUTED__COMM__TLS__{role}__{kind}",
                str(Path(f"{kind.lower()}.pem").absolute()),
            )
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TLS__CA_FILE", str(Path("cert.pem").absolute()))
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "True")
    with Cluster("tls") as cluster:
        cluster.worker("--no-nanny")
        run_batch(*cluster.flags)
    assert_undisturbed(iterations=5)


def solves():
    return Counter(Path("node/solves").read_text().splitlines())


@pytest.mark.proof
def test_a_gpu_gets_a_second_chance_and_is_then_retired():
    printed = run_batch("--iterations", "5", "--backend", "cuda", env=node_with("node", 99, 1))
    faults = [("GPU-0" in line, "retired" in line) for line in report_warnings()]
    assert sorted(faults) == [(False, False), (True, False), (True, True)]
    assert all("cudaErrorIllegalAddress" in line and line in printed for line in report_warnings())
    assert set(solves()) == {"cuda GPU-1"}
    assert_undisturbed(0.01, iterations=5)


@pytest.mark.proof
def test_with_no_gpu_left_the_cpu_takes_over_unless_a_gpu_was_asked_for():
    node = node_with("node", 99)
    printed = run_batch("--iterations", "5", "--backend", "cuda", env=node, status=1)
    assert printed.count("every GPU has failed. With --backend auto") == 3
    assert "is retired" in run_batch("--iterations", "5", env=node)
    assert solves() == {"cpu GPU-0": 3 * SLICES}
    assert_undisturbed(1e-5, iterations=5)


@pytest.mark.proof
def test_a_scan_that_stops_every_gpu_fails_alone():
    scan = small_scan(coils=1, frames=3)[1]
    write_ismrmrd(Path("in/poison.h5"), header((32, 32)), lines_of(scan.kspace, scan.mask))
    node = node_with("node", 0, 0, poison=3)
    printed = run_batch("--iterations", "5", "--backend", "cuda", env=node, status=1)
    assert "poison.h5: a GPU failed each time it was tried" in printed
    assert_undisturbed(0.01, iterations=5)


@pytest.mark.proof
def test_a_stopped_worker_is_left_out_with_no_nanny_and_comes_back_on_a_fixed_port():
    node = node_with("node", 1, 1)
    with Cluster() as cluster:
        cluster.worker("--no-nanny", env=node | {"CUDA_VISIBLE_DEVICES": "GPU-0"})
        fixed = ("--worker-port", str(free_port()))
        cluster.worker(*fixed, env=node | {"CUDA_VISIBLE_DEVICES": "GPU-1"})
        cluster.wait_for_workers(2)
        assert "has no nanny" in run_batch(*cluster.flags)
    assert solves() == {"cuda GPU-1": 3 * SLICES}
