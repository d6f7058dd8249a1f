"""The emulated device catches the faults that it is there for, and our kernels have none."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cupyrecon.backend import NumpyBackend, select_backend
from cupyrecon.backend.comparison import allowed_disagreement, disagreement
from cupyrecon.backend.cuda.source import kernels_in, unit_source, units
from cupyrecon.backend.steps import Steps
from tests.emulated import emulated_gpus
from tests.emulated.errors import CUDADriverError
from tests.emulated.kernels import ORDERS
from tests.emulated.machine import P100, V100
from tests.helpers import noise, tool

pytestmark = pytest.mark.proof

SHAPE = (5, 35, 27)
FIRST_BARRIER, LAST_BARRIER = "__syncthreads();\n    T total", "__syncthreads();\n    return total"
STORE = "if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;"
FAULTS = {
    "barrier is missing": (LAST_BARRIER, "return total"),
    "unset shared memory": (STORE, STORE.replace("== 0)", "== 0 && threadIdx.x > 0)")),
    "only some warps": ("= total;", "= total; if (threadIdx.x < 64) __syncthreads();"),
    "past the launch's shared": (STORE, STORE.replace("] = value", " * 4] = value")),
}


def sums_are_right():
    backend, x = select_backend("cuda"), noise(300, dtype=np.complex64)
    sums = backend.extrapolate(backend.to_device(x), backend.to_device(-x), 0.5).get()
    return np.allclose(sums / np.vdot(x, x).real, [4, 1])


@pytest.mark.parametrize("order", ORDERS)
def test_threads_meet_at_barriers_and_shuffles_in_any_order(order):
    with emulated_gpus(order=order):
        assert sums_are_right()


@pytest.mark.parametrize("fault", [(FIRST_BARRIER, "T total"), FAULTS["unset shared memory"]])
def test_a_planted_fault_spoils_the_result(fault):
    with emulated_gpus(planted=fault, order="forwards"):
        assert not sums_are_right()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_watched_device_names_a_planted_fault(fault):
    with (
        emulated_gpus(planted=FAULTS[fault], build="watched"),
        pytest.raises(CUDADriverError, match=fault),
    ):
        sums_are_right()


@pytest.mark.parametrize(("model", "fits"), [(P100, False), (V100, True)])
def test_a_block_over_the_p100s_limit_is_refused(model, fits):
    with emulated_gpus(model=model):
        backend = select_backend("cuda")
        backend.gpu.most_shared_bytes = V100.most_shared_bytes
        step = Steps(backend, (2, 90, 90), 1, np.complex64).stack()
        if fits:
            step.call()
        else:
            with pytest.raises(CUDADriverError, match="more shared memory"):
                step.call()


def every_step(backend):
    steps = Steps(backend, SHAPE, 3, np.complex64)
    tall, large = (Steps(backend, shape, 1, np.complex64) for shape in [(40, 7, 9), (2, 81, 83)])
    prepared = [
        *map(steps.prepare, Steps.NAMES),
        tall.bands(2, (3, 3), precise=True),
        large.stack(),
        steps.map_prior(),
        Steps(backend, (3, 77, 79), 1, np.complex64).krylov(),  # too long for one block
    ]
    return [step.outputs(backend) for step in prepared]


def test_the_order_of_threads_does_not_change_a_bit():
    results = []
    for order in ORDERS:
        with emulated_gpus(order=order):
            results.append(every_step(select_backend("cuda")))
    for other in results[1:]:
        assert max(map(disagreement, results[0], other)) == 0


def test_no_kernel_races_or_reads_what_is_unset():
    with emulated_gpus(build="watched", order="shuffled") as machine:
        outputs = every_step(select_backend("cuda"))
    assert max(map(disagreement, outputs, every_step(NumpyBackend()))) < allowed_disagreement("c8")
    tuned = {
        k for unit in units() if unit.startswith("tuned/") for k in kernels_in(unit_source(unit))
    }
    assert tuned <= machine.launches.keys()


UNDER_SANITISER = """
import sys
from cupyrecon.backend import select_backend
from tests.backend.cuda.test_emulator import every_step
from tests.emulated import emulated_gpus
with emulated_gpus(build="bounded", path=sys.argv[1], planted=sys.argv[2:]):
    every_step(select_backend("cuda"))
print("finished")
"""


@pytest.mark.parametrize(
    ("path", "planted"), [("tuned", False), ("library", False), ("tuned", True)]
)
def test_kernels_stay_in_bounds_under_address_sanitizer(path, planted):
    runtimes = [
        tool("c++", f"-print-file-name={n}").stdout.strip() for n in ("libasan.so", "libstdc++.so")
    ]
    if not Path(runtimes[0]).is_absolute():
        pytest.skip("the compiler has no AddressSanitizer")
    overrun = ["first.remainder; row < rows;", "first.remainder; row <= rows;"] * planted
    run = subprocess.run(
        [sys.executable, "-c", UNDER_SANITISER, path, *overrun],
        env=os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert ("AddressSanitizer" in run.stderr) == planted, run.stderr[-2000:]
    assert ("finished" in run.stdout) != planted, run.stderr[-2000:]


def test_the_eigensolver_works_in_single_precision(machine):
    matrix = np.ones((1, 8, 8), np.complex64)
    values = sys.modules["cupy"].linalg.eigh(machine.upload(matrix))[0].get()
    assert 1e-9 < np.abs(values[0, :-1]).max() < 1e-5


def test_a_wrong_argument_would_be_seen(machine):
    backend = select_backend("cuda")
    x = backend.xp.zeros(8, np.complex64)
    sums = backend.xp.zeros((256, 2), np.float32)
    single = np.dtype(np.float32)
    good = [sums, x, x, np.int64(8), np.float32(0.5)]
    backend.run("extrapolate", single, 8, good)
    for place, wrong in [
        (4, 0.5),
        (3, np.int32(8)),
        (1, x[::2]),
        (1, x.astype(complex)),
        (2, x.get()),
        (0, sums[:9]),
    ]:
        with pytest.raises(TypeError, match="must be a contiguous"):
            backend.run("extrapolate", single, 8, [*good[:place], wrong, *good[place + 1 :]])


def test_device_arrays_refuse_what_cupys_refuse(machine):
    array = machine.upload(np.ones(3))
    for misuse in (
        lambda: np.asarray(array),
        lambda: array + np.ones(3),
        lambda: np.ones(3) * array,
        lambda: array * [1, 2, 3],
    ):
        with pytest.raises(TypeError):
            misuse()
