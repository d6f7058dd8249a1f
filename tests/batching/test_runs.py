"""Batches in real processes, on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from html.parser import HTMLParser
from pathlib import Path

import psutil
import pytest

import cupyrecon as cr
from tests.batching.runs import (
    BATCH,
    ROOT,
    assert_undisturbed,
    in_workers,
    kept_parts,
    run_batch,
    started,
    statuses,
    write_scans,
)
from tests.helpers import wait_for

scans = pytest.fixture(write_scans, autouse=True)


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
