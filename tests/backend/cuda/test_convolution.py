"""The fused normal operator. tests/backend/test_steps.py holds it to the formula on small grids."""

import numpy as np
import pytest

from cupyrecon.backend import NumpyBackend, select_backend
from cupyrecon.backend.comparison import disagreement
from cupyrecon.backend.steps import Steps
from tests.emulated import emulated_gpus
from tests.emulated.machine import P100, V100

pytestmark = pytest.mark.proof


def miss(backend, shape, padded, coils=2, **options):
    ours, reference = (
        Steps(b, shape, coils, np.complex64).convolution(padded, **options).outputs(b)
        for b in (backend, NumpyBackend())
    )
    return disagreement(ours, reference)


@pytest.mark.parametrize("length", [138, 169, 246, 251, 384, 1024, 2000, 6144])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_lengths_that_scanners_use(machine, length, axis):
    grid, padded = (
        np.roll([(length + 1) // 2, 5], axis).tolist(),
        np.roll([length, 1], axis).tolist(),
    )
    assert miss(select_backend("cuda"), (2, *grid), tuple(padded)) < 1e-6
    assert machine.launches["convolve_lines"] == 1


@pytest.mark.parametrize(
    ("model", "length", "is_fused"), [(P100, 257, False), (P100, 8192, False), (V100, 8192, True)]
)
def test_a_line_beyond_the_kernel_goes_to_cufft(model, length, is_fused):
    with emulated_gpus(model=model) as machine:
        assert miss(select_backend("cuda"), (1, 2, length), (1, length)) < 1e-6
    assert ("convolve_lines" in machine.launches) == is_fused


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("work_bytes", [1, 15_000, 40_000])
def test_frames_and_coils_are_taken_in_chunks(gpu_path, work_bytes, coupled):
    gpu_path.work_bytes = work_bytes
    assert miss(gpu_path, (3, 13, 11), (25, 21), coils=5, sets=2, coupled=coupled) < 1e-6


@pytest.mark.parametrize(
    ("grid", "passes", "share"), [((32, 32), 3, 1 / 2), ((8, 8, 8), 5, 1 / 2 + 1 / 4)]
)
def test_the_padded_array_is_never_made(machine, grid, passes, share):
    padded = tuple(2 * n for n in grid)
    step = Steps(select_backend("cuda"), (2, *grid), 3, np.complex64).convolution(padded)
    machine.reset()
    step.call()
    assert machine.launches == {"convolve_lines": passes}
    assert machine.peak[0] - machine.used[0] == share * 2 * 3 * np.prod(padded) * 8


def test_terms_share_their_launches_even_where_a_chunk_of_coils_spans_two(machine):
    def result(backend):
        return Steps(backend, (2, 9, 10), 2, np.complex64).terms((18, 20), 2).outputs(backend)

    backend, expected = select_backend("cuda"), result(NumpyBackend())
    assert disagreement(result(backend), expected) < 1e-5
    assert machine.launches["convolve_lines"] == 3
    backend.work_bytes = 3 * 18 * 10 * 8  # three of the six images
    assert disagreement(result(backend), expected) < 1e-5
    assert machine.launches["convolve_lines"] == 3 + 3 * 2 * 2
