"""The three shrinkages, against their formulas and NumPy's SVD."""

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error, p_shrink, shrink_by_svd
from tests.toolbox.cases import shrink_blocks_by_svd, values_of, with_singular_values

TYPES = [np.float32, np.complex64, np.float64, np.complex128]
ALL = [cr.shrink, cr.shrink_singular_values, cr.shrink_blocks]


def assert_close(result, x, expected):
    assert (type(result), result.dtype) == (np.ndarray, x.dtype)
    assert error(result, expected) < 200 * np.finfo(x.dtype).eps


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("p", [1, 0.5, -0.3])
def test_values(backend, p, dtype):
    x = values_of(5, 6, 7, dtype=dtype).T[::-2]
    assert_close(cr.shrink(x, 0.8, p, backend=backend), x, p_shrink(x, 0.8, p))


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("shape", "p"), [((2, 3, 4, 7), 1), ((3, 7, 4), 0.5), ((5, 6), 0)])
def test_singular_values(backend, shape, p, dtype):
    x = values_of(*shape[::-1], dtype=dtype).T
    assert_close(cr.shrink_singular_values(x, 2, p, backend=backend), x, shrink_by_svd(x, 2, p))


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    ("grid", "block", "shift"),
    [((9, 6), 4, 1), ((9, 6), (3, 20), (-2, 13)), ((4, 3, 5), 2, (1, 0, 1)), ((11,), (4,), 0)],
)
def test_blocks(backend, grid, block, shift, dtype):
    x = values_of(2, 3, *grid, dtype=dtype)[:, ::-1]
    sides, shifts = (np.broadcast_to(own, len(grid)) for own in (block, shift))
    expected = [shrink_blocks_by_svd(series, 1.5, 0.5, sides, shifts) for series in x]
    assert_close(cr.shrink_blocks(x, 1.5, 0.5, block, shift, backend=backend), x, expected)


@pytest.mark.parametrize("shrink", ALL)
@pytest.mark.parametrize("scale", [1e-35, 1e-22, 1e-7, 1e21, 1e36])
def test_single_precision_works_at_any_scale(shrink, scale):
    x = values_of(3, 16, 9, dtype=np.complex64)
    assert (
        error(shrink(x * scale, 1.2 * scale, 0.5).astype(complex) / scale, shrink(x, 1.2, 0.5))
        < 1e-5
    )


@pytest.mark.parametrize("shrink", ALL)
def test_the_ends_of_the_thresholds_range(shrink):
    x = values_of(3, 16, 9, dtype=np.complex64)
    unchanged = shrink(x, 0)
    assert (unchanged == x).all()
    assert not np.shares_memory(unchanged, x)
    assert error(shrink(x, 1e-60), x) < 1e-6
    assert not shrink(x, 1e60).any()
    assert not shrink(0 * x, 1).any()
    assert shrink(x[:0], 1).shape == (0, 16, 9)


@pytest.mark.parametrize("threshold", [1e-2, 1e-3, 3e-4, 1e-5])
def test_small_singular_values_are_resolved_in_single_precision(backend, threshold):
    x = with_singular_values([np.geomspace(1, 1e-6, 7)] * 3, 8, 12).astype(np.complex64)
    shrunk = cr.shrink_singular_values(x, threshold, backend=backend)
    assert error(shrunk, shrink_by_svd(x, threshold, 1)) < min(3e-5, threshold / 10)


def test_numbers_lists_and_other_byte_orders():
    assert cr.shrink(3.0, np.float32(1)) == 2
    assert cr.shrink([3.0, -0.5], np.ones(1)).tolist() == [2, 0]
    assert cr.shrink(np.array([3, -4], ">f4"), 1).tolist() == pytest.approx([2, -3])


def test_a_value_that_is_not_a_number_stays_one():
    for dtype in TYPES:
        assert np.isnan(cr.shrink(np.array([np.nan, 2], dtype), 1)).tolist() == [True, False]


X = np.ones((3, 8, 8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cr.shrink(X.astype(int), 1), "x must be float32, .* not int64"),
        (lambda: cr.shrink(X.astype(np.float16), 1), "not float16"),
        (lambda: cr.shrink(X, -1), "threshold must be a number, at least 0, not -1"),
        (lambda: cr.shrink(X, np.nan), "threshold must be"),
        (lambda: cr.shrink(X, 1j), "threshold must be"),
        (
            lambda: cr.shrink(X, X),
            r"threshold must be one number, not an array of shape \(3, 8, 8\)",
        ),
        (lambda: cr.shrink(X, 1, p=2), "p must be"),
        (lambda: cr.shrink_singular_values(X[0, 0], 1), "rows, columns"),
        (lambda: cr.shrink_singular_values(X * np.nan, 1), "NaN or infinity"),
        (lambda: cr.shrink_blocks(X * np.inf, 1), "NaN or infinity"),
        (lambda: cr.shrink_blocks(X[0], 1), r"series has shape \(8, 8\)"),
        (lambda: cr.shrink_blocks(X, 1, block=0), "block must be"),
        (lambda: cr.shrink_blocks(X, 1, shift=0.5), "shift must be"),
        (lambda: cr.shrink_blocks(X, 1, block=(4, 4), shift=(1, 1, 1)), "the same axes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cr.InputError, match=message):
        call()
