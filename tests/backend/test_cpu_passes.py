"""The CPU's own order of an iteration's passes, on sizes that cut its tasks and packs unevenly."""

import numpy as np
import pytest

from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.tally import totals
from cupyrecon.backend.terms import Differences, Smoothing, Stride
from tests.conftest import backend_of

compiled = pytest.fixture(backend_of, params=["baseline", "avx2", "cpu"], name="compiled")
SHAPES = [(35, 37, 21), (1, 2, 16), (3, 70, 48)]


def series(count, shape, dtype=np.complex64):
    values = np.random.default_rng(0).standard_normal((2, count, *shape))
    return list((values[0] + 1j * values[1]).astype(dtype))


def assert_as_in_numpy(compiled, step):
    for ours, reference in zip(step(compiled), step(NumpyBackend()), strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("periodic", "dtype"), [(False, np.complex64), (True, np.complex128)])
def test_descent_in_one_pass(compiled, shape, periodic, dtype):
    def step(backend):
        x, normal, target, behind = series(4, shape, dtype)
        smoothing, share = Smoothing(Differences(0.5, periodic), 0.3, 2.5, 0.5), abs(x)
        cost = backend.descend_smoothed(x, normal, target, share, smoothing, Stride(behind, 2, 0.4))
        return normal, totals([cost], backend)

    assert_as_in_numpy(compiled, step)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_sparse_term(compiled, shape):
    def step(backend):
        x, sparse = series(2, shape)
        levels = np.full(shape[1:], 40 + 200j, np.complex64)
        # With a share of 1 the powers do not jump at the limit, where rounding could decide.
        powers = backend.keep_sparse(x, sparse, levels, 1.0, 0.0, 1.0)
        assert 0 < np.count_nonzero(sparse) < sparse.size
        return x, sparse, powers

    assert_as_in_numpy(compiled, step)


@pytest.mark.parametrize("strain", [0, 0.05, 0.3, 5])  # which take windows of each width, and none
@pytest.mark.parametrize("shift", [0.4, -40])
def test_a_warp_by_any_field(compiled, strain, shift):
    def step(backend):
        (x, out), rows = series(2, (3, 19, 37)), np.indices((19, 37)).sum(axis=0)
        waves = np.sin(rows / 7 + np.arange(6).reshape(3, 2, 1, 1))
        field, magnitudes = (shift + 7 * strain * waves).astype(np.float32), abs(x)
        backend.warp(x, field, out, add=True)
        backend.warp(abs(x), field, magnitudes)
        return out, magnitudes

    assert_as_in_numpy(compiled, step)
