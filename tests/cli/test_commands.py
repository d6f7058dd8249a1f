import errno
import json
import os
import pty
import signal
import subprocess

import numpy as np
import pytest
from PIL import Image
from scipy.io import loadmat, savemat

from cupyrecon.backend import CpuBackend
from cupyrecon.backend.cuda import trials
from cupyrecon.cli import doctor
from tests.emulated import emulated_gpus
from tests.helpers import CUPYRECON, error, noise, small_scan
from tests.io.writers import read_bart

TRUTH = small_scan()[0]


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    np.save("truth.npy", TRUTH)
    command("simulate", "truth.npy", "k.npz", "--pattern", "lines", "--per-frame", 14, "--coils", 4)


def listing():
    return sorted(os.listdir())  # noqa: PTH208


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_simulate_then_recon_in_barts_layout(command, tmp_path, pattern):
    command("simulate", "truth.npy", "b.cfl", "--pattern", pattern, "--per-frame", 16, "--coils", 4)
    printed = command(
        "recon",
        "b.cfl",
        "out.cfl",
        "--sens",
        "b_sens",
        *["--traj", "b_traj"] * (pattern == "golden"),
    )
    assert "32×32, 8 frames" in printed
    assert "\r" not in printed
    image = read_bart(tmp_path / "out")
    assert image.shape == (32, 32, *[1] * 8, 8, *[1] * 5)
    assert error(image.squeeze().transpose(2, 0, 1), TRUTH) < 0.12


def test_a_record_repeats_the_run_and_flags_win_over_it(command, tmp_path):
    command(
        "recon",
        "k.npz",
        "a.npy",
        "--p-rank",
        "-0.5",
        "--block",
        "none",
        "--precision",
        "double",
        "--iterations",
        12,
    )
    record = json.loads((tmp_path / "a.npy.json").read_text())
    assert record["parts"][0]["params"]["p_rank"] == -0.5
    assert {"cupyrecon", "numpy"} <= record["versions"].keys()
    command("recon", "k.npz", "b.npy", "--params", "a.npy.json")
    command("recon", "k.npz", "c.npy", "--params", "a.npy.json", "--iterations", 3)
    assert (
        error(np.load("b.npy"), np.load("a.npy")) == 0 < error(np.load("c.npy"), np.load("a.npy"))
    )


def test_tuned_parameters_serve_another_run(command):
    command("recon", "k.npz", "a.npy", "--tune")
    command("recon", "k.npz", "b.npy", "--params", "a.npy.params.json")
    assert error(np.load("b.npy"), np.load("a.npy")) == 0


@pytest.mark.parametrize("method", ["nonconvex-cs", "NLRCS", "L+S"])
def test_every_method_runs(command, method):
    command("recon", "k.npz", "a.npy", "--method", method, "--iterations", 40)
    assert error(np.load("a.npy"), TRUTH) < 0.3
    if method == "L+S":
        assert error(np.load("a_low_rank.npy") + np.load("a_sparse.npy"), np.load("a.npy")) < 1e-6


REFUSED = {
    "no such file": ("missing.cfl", "out.npy"),
    "No such file": ("missing.npy", "out.npy"),
    "there is no folder": ("k.npz", "nowhere/out.npy"),
    "cannot write": ("k.npz", "x" * 300 + ".npy"),
    "name too long": ("x" * 300 + ".npy", "out.npy"),
    "cannot tell the format": ("k.npz", "out.jpeg"),
    "--overwrite": ("k.npz", "truth.npy"),
    "is an input": ("k.npz", "k.npz", "--overwrite"),
    "p_rank must be": ("k.npz", "out.npy", "--p-rank", "2"),
    "has no parameter 'patch'": ("k.npz", "out.npy", "--patch", "4"),
    "does not fit k-space": ("k.npz", "out.npy", "--sens", "truth.npy"),
    "is not JSON": ("k.npz", "out.npy", "--params", "k.hdr"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_exits_2_with_one_message_and_leaves_nothing(command, tmp_path, message):
    (tmp_path / "k.hdr").write_text("# Dimensions\n1\n")
    before = listing()
    printed = command("recon", *REFUSED[message], "-q", status=2)
    assert message.lower() in printed.lower()
    assert printed.count("\n") == 1
    assert listing() == before


def test_a_newer_parameter_file_is_refused(command, tmp_path):
    (tmp_path / "p.json").write_text(
        '{"format": "cupyrecon parameters", "version": 2, "params": {}}'
    )
    assert "newer" in command("recon", "k.npz", "out.npy", "--params", "p.json", status=2)


def test_a_full_disk_keeps_the_old_output(command, monkeypatch):
    def full(stream, array):
        stream.write(b"partial")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = listing()
    monkeypatch.setattr("cupyrecon.io.writers.npy._write_array", full)
    assert "the disk is full" in command("recon", "k.npz", "truth.npy", "--overwrite", status=1)
    assert listing() == before
    assert error(np.load("truth.npy"), TRUTH) == 0


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_terminal_gets_a_bar_and_an_interrupt_leaves_nothing(stop):
    before, (ours, theirs) = listing(), pty.openpty()
    run = subprocess.Popen(
        [*CUPYRECON, "recon", "k.npz", "out.npy", "--iterations", "9999999"],
        stderr=theirs,
        # A test run that was started in the background would pass on its deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    try:
        shown = b""
        while b"] iteration" not in shown:
            shown += os.read(ours, 1000)
        run.send_signal(stop)
        assert run.wait(60) == 128 + stop
    finally:
        run.kill()
        run.wait()
    assert b"Traceback" not in os.read(ours, 10000)
    assert listing() == before


def test_info(command):
    printed = command("info", "k.npz")
    for fact in ("8 frame × 4 coil × 32 x × 32 y", "acceleration 2.3", "maps given", "memory"):
        assert fact in printed


def test_denoise_takes_matrices_as_each_format_stacks_them(command):
    clean = np.zeros((3, 30, 20))
    clean[:, :9, :7] = 2
    np.save("y.npy", noisy := clean + 0.2 * noise(*clean.shape).real)
    savemat("y.mat", {"Y": noisy.transpose(1, 2, 0)})
    command("denoise", "y.npy", "x.npy", "--sigma", 0.2)
    command("denoise", "y.mat", "x.mat", "--sigma", 0.2)
    assert error(np.load("x.npy"), clean) < error(noisy, clean) / 3
    assert error(loadmat("x.mat")["X"].transpose(2, 0, 1), np.load("x.npy")) < 1e-4


def test_demo(command):
    printed = command("demo", "-o", "shown")
    assert float(printed.partition("a frame: ")[2].split()[0]) > 35
    with Image.open("shown/demo.gif") as animation, Image.open("shown/demo.png") as picture:
        assert animation.n_frames == 60
        assert picture.width > 512


@pytest.mark.proof
def test_doctor_checks_every_backend_and_shows_the_verdicts(command, machine):
    printed = command("doctor")
    assert all(name in printed for name in ("cuda:0", "cpu (", "numpy ("))
    assert all(name in printed for name in ("over 64 frames", "coil maps", "gridding in 2-D"))
    assert all(f"{path} path: " in printed for path in ("library", "tuned"))


def test_doctor_fails_on_a_mismatch(command, monkeypatch):
    monkeypatch.setattr(CpuBackend, "sweep_time", lambda *arguments: None)
    assert "FAILED fourier_solve" in command("doctor", status=1)


def test_doctor_fails_on_a_bad_verdict_and_passes_over_a_busy_gpu(command, monkeypatch):
    monkeypatch.setattr(doctor, "_failures", lambda *arguments: (0, []))
    monkeypatch.setattr(trials, "at_usual_sizes", lambda: [trials.passes(np.dtype(np.complex64))])
    planted = ("mean, i, weight - 1) : moved", "mean, i, weight) : moved")
    with emulated_gpus(1 << 30, 1 << 30, planted=planted, has_cufinufft=False) as machine:
        machine.exclusive = {0}
        printed = command("doctor", status=1)
    assert all(words in printed for words in ("cuda:0 is busy", "FAILED fused", "on the host"))
