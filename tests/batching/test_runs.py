"""Batches in real processes, on loopback."""

import functools
import glob
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import psutil
import pytest

import cupyrecon as cr
from tests.helpers import CUPYRECON, error, small_scan, tool
from tests.io.writers import header, lines_of, write_ismrmrd

ROOT = Path(__file__).parents[2]
SLICES, ITERATIONS = 3, 200
BATCH = [*CUPYRECON, "batch", "in", "-o", "out", "--format", "npy", "--iterations", str(ITERATIONS)]

# Dask runs this in each worker. It is how a test makes trouble there.
PRELOAD = """
import contextlib, errno, os, sys
sys.path.insert(0, {root!r})
from cupyrecon.job import Settings
def dask_setup(worker):
    {action}
"""


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    Path("in").mkdir()
    scan = small_scan(coils=1)[1]  # estimating maps in a batch is tested with calibration
    for number in range(3):
        readouts = [
            r
            for s in range(SLICES)
            for r in lines_of(scan.kspace * (1 + number + s), scan.mask, slice=s)
        ]
        write_ismrmrd(Path(f"in/scan{number}.h5"), header((32, 32)), readouts)


def in_workers(monkeypatch, action):
    Path("preload.py").write_text(PRELOAD.format(root=str(ROOT), action=action))
    monkeypatch.setenv(
        "DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(Path("preload.py").absolute())])
    )


def run_batch(*flags, status=0):
    run = subprocess.run([*BATCH, *flags], capture_output=True, text=True, timeout=200)
    assert run.returncode == status, run.stderr
    assert "Traceback" not in run.stderr
    return run.stdout + run.stderr


@contextmanager
def started(command):
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for(condition):
    for _ in range(20_000):
        if found := condition():
            return found
        time.sleep(0.005)
    pytest.fail("it never happened")


def kept_parts():
    """Unlike Path's, this glob does not fail when a folder vanishes meanwhile."""
    return list(map(Path, glob.glob("out/.cupyrecon/*/?.v1.npz")))  # noqa: PTH207


def statuses():
    return {
        Path(s["input"]).name: s["status"]
        for s in json.loads(Path("out/report.json").read_text())["scans"]
    }


@functools.cache
def undisturbed(scan, iterations):
    """Every test writes the same scans."""
    method = cr.KtSLR(iterations=iterations)
    return [cr.reconstruct(part, method=method).image for part in cr.load(f"in/{scan}.h5")]


def assert_undisturbed(allowed=0, iterations=ITERATIONS):
    for scan in ("scan0", "scan1", "scan2"):
        assert error(np.load(f"out/{scan}.npy"), undisturbed(scan, iterations)) <= allowed


@pytest.mark.usefixtures("worker_in_process")
def test_a_bad_scan_fails_alone_and_a_rerun_does_only_what_is_needed():
    hostile = Path("in/<img src=x onerror=alert(1)>&.h5")
    hostile.write_bytes(Path("in/scan0.h5").read_bytes()[:3000])
    assert "damaged or truncated" in run_batch("--iterations", "5", status=1)
    assert sorted(statuses().values()) == ["done"] * 3 + ["failed"]
    assert_undisturbed(iterations=5)

    class Page(HTMLParser):
        sources, text = (), ""

        def handle_starttag(self, tag, attributes):
            self.sources += tuple(
                value[:14] for name, value in attributes if name in ("src", "href")
            )

        def handle_data(self, data):
            self.text += data

    (page := Page()).feed(Path("out/report.html").read_text())
    assert hostile.name in page.text
    assert sorted(page.sources) == [f"./scan{n}.npy.ht" for n in range(3)] + ["data:image/png"] * 3

    hostile.write_bytes(Path("in/scan0.h5").read_bytes())
    Path("out/scan1.npy").unlink()
    os.utime("in/scan2.h5")
    report = cr.batch("in", "out", format="npy", method=cr.KtSLR(iterations=5))
    assert [scan.status for scan in report.scans] == ["done", "up to date", "done", "done"]


def test_a_killed_batch_resumes_from_its_finished_parts_and_a_killed_worker_is_replaced():
    with started(BATCH):
        wait_for(kept_parts)
    kept = {path: path.stat().st_mtime_ns for path in kept_parts()}
    assert kept
    assert not Path("out/report.json").exists()
    with started(BATCH) as batch:
        wait_for(lambda: set(kept_parts()) - kept.keys())
        family = [parent := psutil.Process(batch.pid), *parent.children(recursive=True)]
        listening = {
            c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
        }
        next(p for p in family if "spawn_main" in " ".join(p.cmdline())).kill()
        with pytest.raises(cr.InputError, match="another batch is writing"):
            cr.batch("in", "out")
        while batch.poll() is None:
            with suppress(FileNotFoundError):
                assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
            time.sleep(0.01)
        assert batch.returncode == 0
    assert listening == {"127.0.0.1"}
    assert not kept_parts()
    assert_undisturbed()


def test_a_scan_that_kills_workers_is_given_up_and_a_full_disk_is_named(monkeypatch):
    action = """write = Settings.write
    def troubled(self, source, *arguments, **extra):
        if source.name == "scan0.h5":
            open("deaths", "a").write("x")
            os.kill(os.getpid(), 9)
        if source.name == "scan1.h5":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, source, *arguments, **extra)
    Settings.write = troubled"""
    in_workers(monkeypatch, action)
    printed = run_batch("--iterations", "5", status=1)
    assert statuses() == {"scan0.h5": "failed", "scan1.h5": "failed", "scan2.h5": "done"}
    assert "scan0.h5: its worker died" in printed
    assert "scan1.h5: the disk is full" in printed
    assert len(Path("deaths").read_text()) == 3


@pytest.mark.usefixtures("worker_in_process")
def test_files_that_no_batch_wrote_are_kept():
    Path("out").mkdir()
    Path("out/scan0.npy").write_text("mine")
    (failure,) = cr.batch("in/scan0.h5", "out", format="npy", workers=1).failures
    assert "--overwrite" in failure.error
    assert Path("out/scan0.npy").read_text() == "mine"


def test_a_scheduler_and_workers_started_separately_over_tls(monkeypatch):

    tool(
        "openssl",
        *[
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-subj",
            "/CN=test",
            "-keyout",
            "key.pem",
            "-out",
            "cert.pem",
        ],
    )
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        for kind in ("KEY", "CERT"):
            monkeypatch.setenv(
                f"DASK_DISTRIBUTED__COMM__TLS__{role}__{kind}",
                str(Path(f"{kind.lower()}.pem").absolute()),
            )
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TLS__CA_FILE", str(Path("cert.pem").absolute()))
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "True")
    monkeypatch.setenv("CUPYRECON_THREADS", "1")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tls://127.0.0.1:{probe.getsockname()[1]}"
    dask = [sys.executable, "-m", "dask"]
    private = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        stack.enter_context(started([*dask, "scheduler", "--host", address, *private]))
        for _ in range(2):
            stack.enter_context(
                started(
                    [
                        *dask,
                        "worker",
                        address,
                        "--nthreads",
                        "1",
                        "--no-nanny",
                        "--host",
                        "127.0.0.1",
                        *private,
                    ]
                )
            )
        run_batch("--scheduler", address, "--iterations", "5")
    assert_undisturbed(iterations=5)


@pytest.mark.proof
def test_each_worker_gets_its_own_gpu(monkeypatch):
    action = """from tests.emulated import emulated_gpus
    worker.emulation = emulated_gpus()
    worker.emulation.__enter__()
    def named(device):
        return facts(device) | {"name": os.environ["CUDA_VISIBLE_DEVICES"].encode()}
    facts = sys.modules["cupy"].cuda.runtime.getDeviceProperties
    sys.modules["cupy"].cuda.runtime.getDeviceProperties = named"""
    in_workers(monkeypatch, action)
    two_gpus = (
        "import sys, pytest; from tests.emulated.nvml import gpu, install_nvml; from"
        " cupyrecon.cli import main;"
        "install_nvml(pytest.MonkeyPatch(), [gpu(0, 1), gpu(1, 1)]); sys.exit(main())"
    )
    subprocess.run(
        [sys.executable, "-c", two_gpus, *BATCH[3:], "--backend", "cuda", "--iterations", "40"],
        check=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
    records = [json.loads(path.read_text()) for path in Path("out").glob("scan*.json")]
    assert {part["params"]["backend"] for r in records for part in r["parts"]} == {
        "cuda:0 (GPU-0)",
        "cuda:0 (GPU-1)",
    }
    assert_undisturbed(0.01, iterations=40)
