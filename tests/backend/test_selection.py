"""Which backend, and which GPU."""

import builtins

import pytest

from cupyrecon.backend import cpu_library, nvml, select_backend
from cupyrecon.errors import BackendError
from tests.emulated import emulated_gpus
from tests.emulated.nvml import gpu, install_nvml

GIB = 1 << 30


@pytest.mark.parametrize(("free", "expected"), [((1, 5), 1), ((5, 1), 0)])
def test_auto_takes_the_gpu_with_most_free_memory(monkeypatch, free, expected, caplog):
    install_nvml(monkeypatch, [gpu(1, free[1] * GIB), gpu(0, free[0] * GIB)])  # not in CUDA's order
    with emulated_gpus(8 * GIB, 8 * GIB), caplog.at_level("INFO"):
        assert select_backend().device == expected
    assert f"cuda:{expected}" in caplog.text


def test_mig_instances_are_matched_by_uuid(monkeypatch):
    install_nvml(monkeypatch, [gpu(0, 40 * GIB, [GIB, 3 * GIB]), gpu(1, 2 * GIB)])
    assert nvml.visible_gpus() == ["MIG-00", "MIG-01", "GPU-1"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "MIG-00,GPU-1")
    with emulated_gpus(GIB, 2 * GIB):
        assert select_backend("cuda").device == 1


def test_cuda_is_asked_when_nvml_refuses(monkeypatch):
    install_nvml(monkeypatch, [gpu(0, 9 * GIB, refuses=True), gpu(1, 0, refuses=True)])
    with emulated_gpus(GIB, 2 * GIB):
        backend = select_backend()
        assert (backend.device, backend.reading()) == (1, nvml.GpuReading())


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("", []),
        ("-1", []),
        ("1, 0", ["1", "0"]),
        ("0,7,1", ["0"]),
        ("GPU-1,MIG-3", ["GPU-1", "MIG-3"]),
    ],
)
def test_visible_devices_are_read_as_cuda_reads_them(monkeypatch, setting, expected):
    install_nvml(monkeypatch, [gpu(0, GIB), gpu(1, GIB)])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", setting)
    assert nvml.visible_gpus() == expected


@pytest.mark.parametrize(
    ("failure", "advice"),
    [
        (ModuleNotFoundError("no cupy", name="cupy"), 'pip install ".[cuda12]"'),
        (ImportError("libcudart.so: cannot open"), "libcudart"),
        (OSError("read-only file system"), "CUPY_CACHE_DIR"),
    ],
)
def test_a_missing_or_broken_cupy_leaves_the_cpu_and_says_why(monkeypatch, caplog, failure, advice):
    install_nvml(monkeypatch, [gpu(0, GIB)])
    usual = builtins.__import__

    def failing(name, *arguments):
        if name == "cupy":
            raise failure
        return usual(name, *arguments)

    monkeypatch.setattr(builtins, "__import__", failing)
    assert select_backend().name == "cpu"
    assert advice in caplog.text
    with pytest.raises(BackendError):
        select_backend("cuda")


def test_without_compiled_kernels_auto_says_it_is_slow(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setattr(cpu_library, "files", lambda _: tmp_path)
    monkeypatch.setattr(cpu_library, "load_library", cpu_library.load_library.__wrapped__)
    assert select_backend().name == "numpy"
    assert "slow" in caplog.text
    with pytest.raises(BackendError, match="compiler"):
        select_backend("cpu")


@pytest.mark.parametrize(
    ("name", "message"), [("gpu", "must be auto"), ("cuda:3", "no GPU cuda:3")]
)
def test_a_named_backend_that_cannot_run_is_an_error(machine, name, message):
    with pytest.raises(BackendError, match=message):
        select_backend(name)
