"""Three small scans, and ways to run and disturb a batch of them."""

import functools
import glob
import json
import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

import cupyrecon as cr
from tests.helpers import CUPYRECON, error, small_scan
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


def write_scans(tmp_path, monkeypatch):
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


def run_batch(*flags, status=0, env=None):
    run = subprocess.run([*BATCH, *flags], capture_output=True, text=True, timeout=200, env=env)
    assert run.returncode == status, run.stderr
    assert "Traceback" not in run.stderr
    return run.stdout + run.stderr


@contextmanager
def started(command, stderr=subprocess.DEVNULL, **options):
    with subprocess.Popen(command, start_new_session=True, stderr=stderr, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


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
