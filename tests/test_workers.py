"""What a worker says of its device."""

import pytest

from cupyrecon import workers
from cupyrecon.errors import BackendError
from tests.emulated.nvml import gpu, install_nvml


def test_jobs_that_each_see_their_gpu_as_number_0_name_different_devices(monkeypatch):
    names = []
    for number in (3, 5):
        install_nvml(monkeypatch, [gpu(number, 1)])
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
        names.append(workers.device_name().split()[0])
    assert names == ["GPU-3", "GPU-5"]


def test_a_broken_gpu_is_a_fault_at_the_start_and_a_busy_one_is_passed_over(machine, monkeypatch):
    def broken(device):
        raise RuntimeError("cudaErrorECCUncorrectable: uncorrectable ECC error encountered")

    install_nvml(monkeypatch, [gpu(0, 1)])
    select = workers.kept_backend.__wrapped__
    machine.exclusive = {0}
    assert select("auto").name != "cuda"
    with pytest.raises(BackendError, match="busy"):
        select("cuda")
    monkeypatch.setattr(machine, "make_context", broken)
    with pytest.raises(workers.DeviceFault, match="ECC"):
        select("auto")


def test_an_error_that_only_sounds_like_a_fault_is_none(machine):
    backend = workers.select_backend("cuda")
    with pytest.raises(ValueError, match="Illegal"), workers.reporting_faults(backend):
        raise ValueError("cannot read cudaErrorIllegalAddress.h5")
    machine.is_stopped = True
    with pytest.raises(workers.DeviceFault, match="Illegal"), workers.reporting_faults(backend):
        raise RuntimeError("CUFFT_EXEC_FAILED")
