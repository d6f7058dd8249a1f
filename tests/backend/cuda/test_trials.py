"""A tuned step is used only once it has been seen to be right, and no slower, on this device."""

import json
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import select_backend
from cupyrecon.backend.cuda import checked, spreading
from cupyrecon.backend.steps import Steps
from cupyrecon.errors import BackendError
from tests.emulated import emulated_gpus, kernels
from tests.emulated.errors import CUDADriverError, OutOfMemoryError
from tests.emulated.machine import V100
from tests.helpers import error, small_scan

pytestmark = pytest.mark.proof

METHOD = cr.KtSLR(iterations=4, noise=0.01, block=4, subbands=False)
# A fault in each tuned unit, with the step that the warning names and a kernel that takes over.
WRONG = {
    "blocks": (("sqrt(Work(1 - removed) /", "sqrt(Work(1) /"), "copy_blocks"),
    "normal operator": (
        ("weights[point] * conj(held)", "weights[0] * conj(held)"),
        "encode_coils",
    ),
    "fused passes": (("mean, i, weight - 1) : moved", "mean, i, weight) : moved"), "descend"),
    "arithmetic": (("(conjugate ? conj(factor) : factor)", "factor"), "conjugate"),
}
WRONG_IN_SET_UP = {
    "gridding of small frames": (("gain * gains_x[j]", "gain"), "cufinufft"),
    "prior of coil maps": (("variances[mode] *= sum", "variances[mode] = sum"), "multiply"),
    "sum of normal operators": ((" + term * term_stride;", ";"), "convolve_lines"),
}


@pytest.fixture(autouse=True)
def small_trials(monkeypatch):
    monkeypatch.setattr(checked, "_ELEMENTS_PER_MULTIPROCESSOR", 1024)


def assert_reconstructs(pattern="lines", has_maps=True):
    scan = small_scan(pattern, 2, 16, 4, 8)[1]
    scan = scan if has_maps else replace(scan, sens=None)
    images = (cr.reconstruct(scan, method=METHOD, backend=b).image for b in ("cuda", "numpy"))
    assert error(*images) < 1e-3


def verdicts_in(folder):
    stored = (json.loads(file.read_text())["verdict"] for file in folder.rglob("*.json"))
    return {verdict["step"]: verdict for verdict in stored}


def test_verdicts_are_kept_with_the_kernel_cache_for_this_model_of_gpu(tmp_path, caplog):
    has_tried = []
    for traits in ({}, {}, {"model": V100}):
        with emulated_gpus(path="auto", cache=tmp_path, **traits) as machine:
            assert_reconstructs("golden")
        assert {"convolve_lines", "shrink_tiled", "spread_samples"} <= machine.launches.keys()
        has_tried.append("eigh" in machine.launches)
    assert has_tried == [True, False, True]
    assert not caplog.text
    verdict = verdicts_in(tmp_path)["blocks of 4×4 over 4 frames, complex64"]
    assert verdict["error"] < 1e-5
    assert 0 < verdict["tuned_seconds"] < verdict["library_seconds"]


@pytest.mark.parametrize("step", WRONG | WRONG_IN_SET_UP)
def test_a_mismatch_falls_back_and_says_what_to_report_in_every_run(step, tmp_path, caplog):
    planted, fallback = (WRONG | WRONG_IN_SET_UP)[step]
    for _ in range(2):
        caplog.clear()
        with emulated_gpus(path="auto", cache=tmp_path, planted=planted) as machine:
            assert_reconstructs("lines" if step in WRONG else "golden", has_maps=step in WRONG)
        assert all(words in caplog.text for words in (step, "differs", "doctor", "CuPy 14.3"))
    assert machine.launches[fallback] > 0


def test_wrong_patches_and_wrong_gridding_fall_back_too(caplog, monkeypatch):
    with emulated_gpus(path="auto", planted=("Real(-1) : sum;", "Real(-1) : -sum;")) as machine:
        import cufinufft

        monkeypatch.setattr(spreading, "_MOST_SAMPLES", 0)
        monkeypatch.setattr(
            cufinufft.Plan,
            "setpts",
            lambda plan, *points: plan.plan.setpts(*(p.get() / 2 for p in points)),
        )
        assert_reconstructs("golden")
        machine.reset()
        steps = Steps(select_backend("cuda"), (2, 30, 30), 1, np.complex64)
        steps.match_patches().call()
    assert all(step in caplog.text for step in ("gridding in 2-D", "searches for patches"))
    assert machine.launches["nearest_patches"] > machine.launches["search_patches"]


def test_a_slower_step_is_left_to_the_library_without_a_warning(caplog):
    with emulated_gpus(path="auto") as machine:
        machine.slow = {"shrink_tiled"}
        assert_reconstructs()
        machine.reset()
        assert_reconstructs()
    assert {"convolve_lines", "eigh"} <= machine.launches.keys()
    assert "shrink_tiled" not in machine.launches
    assert not caplog.text


def failing(monkeypatch, kernel, failure, stops=False):
    launch = kernels.RawKernel.__call__

    def call(self, *arguments, **keywords):
        if self.name == kernel:
            self.machine.is_stopped = stops
            raise failure
        launch(self, *arguments, **keywords)

    monkeypatch.setattr(kernels.RawKernel, "__call__", call)


def test_a_kernel_that_stops_the_device_is_not_tried_again(tmp_path, monkeypatch, caplog):
    failing(monkeypatch, "shrink_tiled", CUDADriverError("CUDA_ERROR_ILLEGAL_ADDRESS"), stops=True)
    with emulated_gpus(path="auto", cache=tmp_path), pytest.raises(cr.RunError, match="Run again"):
        assert_reconstructs()
    with emulated_gpus(path="auto", cache=tmp_path):
        assert_reconstructs()
    assert "fails with CUDADriverError" in caplog.text


def test_an_ecc_error_is_no_verdict(tmp_path, monkeypatch):
    failing(
        monkeypatch, "shrink_tiled", CUDADriverError("CUDA_ERROR_ECC_UNCORRECTABLE"), stops=True
    )
    with emulated_gpus(path="auto", cache=tmp_path) as machine:
        machine.cause = "cudaErrorECCUncorrectable: uncorrectable ECC error encountered"
        with pytest.raises(cr.RunError, match=r"only a new process.*ECC"):
            assert_reconstructs()
    assert not any(verdict["fault"] for verdict in verdicts_in(tmp_path).values())


def test_a_lack_of_memory_is_no_verdict(tmp_path, monkeypatch):
    failing(monkeypatch, "shrink_tiled", OutOfMemoryError())
    with emulated_gpus(path="auto", cache=tmp_path), pytest.raises(cr.RunError, match="out of mem"):
        assert_reconstructs()
    assert not any(verdict["fault"] for verdict in verdicts_in(tmp_path).values())


@pytest.mark.parametrize("content", ["", "[]", '{"version": 1, "verdict": {"step": 3}}', "\udcff"])
def test_a_damaged_verdict_is_found_again(tmp_path, content):
    for _ in range(2):
        for file in tmp_path.rglob("*.json"):
            file.write_text(content, errors="surrogateescape")
        with emulated_gpus(path="auto", cache=tmp_path):
            Steps(select_backend("cuda"), (2, 9, 9), 1, np.complex64).extrapolate().call()
        assert list(verdicts_in(tmp_path)) == ["fused passes and sums, complex64"]


def test_a_cache_that_cannot_be_written_only_costs_the_trials(tmp_path):
    (tmp_path / "file").touch()
    with emulated_gpus(path="auto", cache=tmp_path / "file"):
        assert_reconstructs()


def test_the_path_can_be_forced_but_not_misspelt():
    with emulated_gpus(path=" Library") as machine:
        assert_reconstructs("golden")
    assert not any(shared for *_, shared in machine.shapes)
    assert "cufinufft" not in machine.launches
    with emulated_gpus(path="fast"), pytest.raises(BackendError, match="auto, tuned, library"):
        select_backend("cuda")


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_a_first_run_compiles_little(pattern):
    scan = replace(small_scan(pattern, 2, 16, 3, 16)[1], sens=None)
    with emulated_gpus(path="auto") as machine:
        cr.reconstruct(scan, method=cr.KtSLR(iterations=6), backend="cuda")
    assert len(machine.compiled_by_cupy) <= 15
    sources = "".join(code for code, _ in machine.modules)
    assert not any(name in sources for name in ("track_patches", "sweep_time", "couple_spectra"))
