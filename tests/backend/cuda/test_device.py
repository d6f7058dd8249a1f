"""On a node that is shared with others."""

import sys
import threading

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.api.memory import within_memory
from cupyrecon.backend import select_backend
from cupyrecon.backend.cuda.library import MOST_WORK_BYTES
from cupyrecon.errors import BackendError
from tests.emulated import emulated_gpus, errors
from tests.emulated.libraries import HANDLE_BYTES
from tests.emulated.nvml import gpu, install_nvml
from tests.helpers import small_scan

GIB = 1 << 30
METHOD = cr.KtSLR(iterations=2, noise=0.01, block=4, subbands=False)


@pytest.mark.parametrize(("name", "path"), [("auto", "auto"), ("cuda:1", "library")])
def test_using_gpu_1_never_touches_gpu_0(monkeypatch, name, path):
    install_nvml(monkeypatch, [gpu(0, GIB), gpu(1, 2 * GIB)])
    with emulated_gpus(GIB, 2 * GIB, path=path) as machine:
        result = cr.reconstruct(small_scan("golden", 2, 16, 4, 8)[1], method=METHOD, backend=name)
    assert result.params["backend"].startswith("cuda:1")
    assert machine.contexts == {1}


def test_cupys_own_way_to_switch_would_be_seen_to_touch_it():
    with emulated_gpus(GIB, GIB) as machine, sys.modules["cupy"].cuda.Device(1):
        pass
    assert machine.contexts == {0, 1}


@pytest.mark.parametrize("refuses", [False, True])
def test_auto_passes_over_a_gpu_that_is_taken(monkeypatch, refuses, caplog):
    install_nvml(monkeypatch, [gpu(0, 9 * GIB, refuses=refuses), gpu(1, GIB, refuses=refuses)])
    with emulated_gpus(9 * GIB, GIB) as machine:
        machine.exclusive = {0}
        assert select_backend().device == 1
        assert not caplog.text
        with pytest.raises(BackendError, match="cuda:0 is busy: another process holds it"):
            select_backend("cuda:0")


def test_when_every_gpu_is_taken_no_reinstall_is_advised(monkeypatch, caplog):
    install_nvml(monkeypatch, [gpu(0, GIB), gpu(1, GIB)])
    with emulated_gpus(GIB, GIB) as machine:
        machine.exclusive = {0, 1}
        assert select_backend().name == "cpu"
    assert all(f"cuda:{n} is busy" in caplog.text for n in (0, 1))
    assert "install" not in caplog.text.lower()


def test_a_callers_own_gpu_is_current_again_afterwards():
    with emulated_gpus(GIB, GIB) as machine:
        machine.upload(np.ones(1))
        with select_backend("cuda:1").active():
            assert machine.current == 1
        assert machine.current == 0


def test_kernels_are_compiled_ahead_on_another_thread():
    with emulated_gpus(GIB, GIB) as machine:
        select_backend("cuda:1").compile_ahead(np.complex64)
        for thread in threading.enumerate():
            if thread.name.startswith("cupyrecon-compile"):
                thread.join()
        ahead = set(machine.modules)
        method = cr.KtSLR(solver="paced", iterations=4)
        cr.reconstruct(small_scan("lines", 2, 16, 4, 8)[1], method=method, backend="cuda:1")
    assert machine.modules == ahead
    assert len(ahead) == 10
    assert machine.contexts == {1}


@pytest.mark.parametrize(
    ("failure", "free", "is_memory"),
    [
        (errors.CuFFTError("CUFFT_ALLOC_FAILED"), GIB, True),
        (errors.CUSOLVERError("CUSOLVER_STATUS_ALLOC_FAILED"), GIB, True),
        (errors.CUBLASError("CUBLAS_STATUS_ALLOC_FAILED"), GIB, True),
        (errors.CUDADriverError("CUDA_ERROR_OUT_OF_MEMORY: out of memory"), GIB, True),
        (errors.CUBLASError("CUBLAS_STATUS_NOT_INITIALIZED"), GIB // 16, True),
        (errors.CuFFTError("CUFFT_INTERNAL_ERROR"), GIB // 16, True),
        (errors.CuFFTError("CUFFT_INTERNAL_ERROR"), GIB, False),
        (errors.CuFFTError("CUFFT_INVALID_SIZE"), GIB // 16, False),
    ],
    ids=str,
)
def test_a_librarys_failed_allocation_is_retried_as_the_pools_is(failure, free, is_memory):
    tried = []

    def job(backend):
        tried.append(backend.work_bytes)
        raise failure

    expected = {"match": "even in small chunks.*needs about"} if is_memory else {}
    with (
        emulated_gpus(free),
        pytest.raises(cr.RunError if is_memory else type(failure), **expected),
    ):
        within_memory(select_backend("cuda"), 1000, job)
    assert len(tried) == (4 if is_memory else 1)
    assert tried == sorted(set(tried), reverse=True)


def test_a_solver_with_no_room_for_its_handle_gets_that_message():
    with emulated_gpus(GIB, path="library") as machine:
        machine.taken_by_others = GIB - 3 * HANDLE_BYTES // 2
        with pytest.raises(cr.RunError, match="out of memory"):
            cr.reconstruct(small_scan("lines", 2, 16, 4, 8)[1], method=METHOD, backend="cuda")


def test_the_eigensolvers_work_space_is_kept_within_the_backends():
    with emulated_gpus(path="library") as machine:
        backend = select_backend("cuda")
        backend.work_bytes, stack = 1 << 20, machine.upload(np.ones((2000, 2, 2), np.float32))
        backend.shrink_singular_values(stack, 1.0, 1)
        assert machine.peak[0] < 2 * HANDLE_BYTES + stack.nbytes + backend.work_bytes
        assert machine.largest_batch * MOST_WORK_BYTES / backend.work_bytes < 300_000


@pytest.mark.parametrize(("held", "is_cleared"), [(1 << 10, False), (1 << 30, True)])
def test_cached_fft_plans_are_dropped_once_they_outgrow_the_work_space(machine, held, is_cleared):
    backend, cleared = select_backend("cuda"), []
    plans = vars(backend.xp.fft.config.get_plan_cache())
    plans |= {"get_curr_size": lambda: 5, "get_curr_memsize": lambda: held}
    plans["clear"] = lambda: cleared.append(True)
    backend.fft(machine.upload(np.ones(8, np.complex64)), (0,))
    assert bool(cleared) == is_cleared


def test_a_cupy_whose_streams_share_fft_plans_is_refused(machine):
    sys.modules["cupy"].__version__ = "14.2.1"
    with pytest.raises(BackendError, match=r"14\.3 is needed"):
        select_backend("cuda")
