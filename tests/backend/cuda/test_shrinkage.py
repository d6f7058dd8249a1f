"""Shrinkage in one kernel, and through cuSOLVER, against NumPy's SVD on awkward matrices."""

import math

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import NumpyBackend, select_backend
from cupyrecon.backend.cuda.shrinkage import MOST_ORDER, Launch
from cupyrecon.backend.terms import Tiling
from cupyrecon.methods import defaults
from tests.emulated import emulated_gpus
from tests.emulated.machine import P100, V100
from tests.helpers import error, noise, shrink_by_svd, small_scan

pytestmark = pytest.mark.proof

SPECTRA = {
    "zero": lambda n: np.zeros(n),
    "rank one": lambda n: 5.0 * (np.arange(n) < 1),
    "half rank": lambda n: np.linspace(6, 2, n) * (np.arange(n) < n / 2),
    "all equal": lambda n: np.full(n, 3.0),
    "two clusters": lambda n: np.where(np.arange(n) % 2, 2, 4) * (1 + 1e-6 * np.arange(n)),
    "around the threshold": lambda n: 1 + 1e-4 * (np.arange(n) - n / 2),
    "graded": lambda n: np.geomspace(20, 1e-6, n),
}


def awkward_matrices(rows, columns, dtype):
    order, matrices = min(rows, columns), []
    for seed, spectrum in enumerate(SPECTRA.values()):
        sides = (noise(n, order, seed=seed + n) for n in (rows, columns))
        left, right = (np.linalg.qr(m if dtype.kind == "c" else m.real)[0] for m in sides)
        matrices.append((left * spectrum(order)) @ right.T)
    repeated = np.repeat(matrices[2][:1], rows, axis=0) * 3  # so that pivots tie, and then vanish
    return np.array([*matrices, repeated, 2 * np.eye(rows, columns)], dtype)


def assert_shrinks(backend, stack, p=0.5, precise=False):
    shrunk = backend.to_device(stack)
    penalty = backend.to_host(backend.shrink_singular_values(shrunk, 1.0, p, precise=precise))
    allowed = 2e-5 if stack.dtype.char in "fF" else 1e-11
    wide = stack.astype(complex)
    misses = np.linalg.norm(backend.to_host(shrunk) - shrink_by_svd(wide, 1.0, p), axis=(1, 2))
    assert (misses <= allowed * np.linalg.norm(wide, axis=(1, 2))).all(), misses
    assert penalty == pytest.approx(NumpyBackend().shrink_singular_values(wide, 1.0, p), rel=1e-4)


@pytest.mark.parametrize("dtype", ["complex64", "complex128", "float32"])
@pytest.mark.parametrize("shape", [(1, 9), (2, 2), (7, 33), (24, 16), (45, 36), (31, 50)], ids=str)
def test_rank_deficient_zero_and_clustered_matrices(gpu_path, shape, dtype):
    assert_shrinks(gpu_path, awkward_matrices(*shape, np.dtype(dtype)))


@pytest.mark.parametrize(
    ("model", "order", "precise", "in_global"),
    [
        (P100, 64, False, False),
        (P100, 64, True, True),
        (V100, 64, True, False),
        (P100, 113, False, True),
    ],
)
def test_the_gram_matrix_is_in_shared_memory_where_it_fits(model, order, precise, in_global):
    stack = awkward_matrices(order, 121, np.dtype(np.complex64))[[2, 4, 6]]
    with emulated_gpus(model=model) as machine:
        backend = select_backend("cuda")
        backend.work_bytes = 200_000  # so that blocks of threads take several matrices in turn
        assert_shrinks(backend, stack, precise=precise)
    (options,) = (options for name, options, *_ in machine.shapes if name == "shrink_tiled")
    assert ("-DGRAM_IN_GLOBAL" in options) == in_global


def test_every_size_that_the_defaults_choose_can_be_launched_on_a_p100():
    orders = set()
    for frames in [*range(1, 260), 2000]:
        for grid in ((256, 256), (64, 64, 64)):
            rules = (defaults.RULES.blocks.three_sides, defaults.RULES.blocks.coefficient_sides)
            for side in (side for rule in rules for side in rule(frames, grid)):
                orders.add(min(frames, side ** len(grid)))
    assert max(orders) <= MOST_ORDER
    for order in orders:
        for dtype in map(np.dtype, ("complex64", "complex128")):
            launch = Launch.of(order, 300, dtype, False, P100.most_shared_bytes)
            assert launch.shared_bytes <= P100.most_shared_bytes
            assert not launch.global_bytes or order > 64 or dtype == np.complex128


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_a_matrix_does_not_matter(gpu_path, scale):
    stack = awkward_matrices(9, 12, np.dtype(np.complex64))
    shrunk = gpu_path.to_device(stack * np.float32(scale))
    gpu_path.shrink_singular_values(shrunk, scale, 1)
    assert error(gpu_path.to_host(shrunk) / scale, shrink_by_svd(stack, 1.0, 1)) < 2e-5


def test_a_matrix_that_is_not_a_number_shows_in_the_penalty(machine):
    backend, stack = select_backend("cuda"), noise(3, 5, 6, dtype=np.complex64)
    stack[1, 2, 3] = np.nan
    assert math.isnan(backend.shrink_singular_values(backend.to_device(stack), 1.0, 1))


@pytest.mark.parametrize("frames", [3, 30])
def test_all_bands_take_one_launch_and_the_first_its_own_threshold(machine, frames):
    backend, bands, tiling = (
        select_backend("cuda"),
        noise(4, frames, 7, 9),
        Tiling((7, 9), (3, 4), (1, 2)),
    )
    shrunk = backend.to_device(bands)
    penalty = backend.shrink_bands(shrunk, tiling, (6.0, 4.0), 0.5)
    assert machine.launches == {"shrink_tiled": 1, "add_partials": 1}
    expected = [
        NumpyBackend().shrink_blocks(band, tiling, threshold, 0.5)
        for band, threshold in zip(bands, (6.0, 4.0, 4.0, 4.0), strict=True)
    ]
    assert error(shrunk.get(), bands) < 1e-11
    assert float(penalty) == pytest.approx(sum(expected))


@pytest.mark.parametrize(
    "method",
    [cr.KtSLR(), cr.KtSLR(quality="best"), cr.NLRCS(group=8, reach=3)],
    ids=["default", "best", "nlrcs"],
)
def test_a_run_calls_neither_cusolver_nor_cublas(machine, method):
    scan = small_scan("lines", 1, 16, 3, 8)[1]
    cr.reconstruct(scan, method=method.as_params() | {"iterations": 6}, backend="cuda")
    assert machine.launches["shrink_tiled"] >= 6
    assert not machine.handles
    assert not any("matmul" in name for name in machine.launches)
