"""`Encoding`, against the DFT written out as a matrix."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import finufft
import numpy as np
import pytest
from scipy.sparse.linalg import lsqr
from threadpoolctl import threadpool_info, threadpool_limits

import cupyrecon as cr
from cupyrecon.backend.cpu_gridding import PlanarGridding
from cupyrecon.backend.gridding import HostGridding
from tests.helpers import DTYPES, dft, error, noise, tolerance
from tests.toolbox.cases import COILS, ENCODINGS, FRAMES, arguments_for, matrix_of, values_of

RICH = ["grid coils sets complex-basis weights", "off coils sets weights"]


def encoding_for(case, dtype=np.complex64, backend="auto", **changes):
    precision = "single" if dtype == np.complex64 else "double"
    return cr.Encoding(**arguments_for(case) | changes, precision=precision, backend=backend)


def every_call(encoding, x):
    return [y := encoding(x), encoding.adjoint(y), encoding.normal(x), encoding.solve(x, 1, 3)]


def assert_same(results, expected):
    for result, own in zip(results, expected, strict=True):
        assert error(result, own) < 1e-6


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", ENCODINGS)
def test_the_four_calls_are_those_of_the_exact_dft(backend, case, dtype):
    encoding, matrix = encoding_for(case, dtype, backend), matrix_of(arguments_for(case))
    x = values_of(*encoding.image_shape, dtype=dtype)
    y = values_of(*encoding.data_shape, dtype=dtype, seed=1)
    gram, allowed = matrix.conj().T @ matrix, 2 * tolerance(dtype)
    ridge, steps = np.linalg.norm(gram, 2), 8 if dtype == np.complex64 else 16
    pairs = [
        (encoding(x), y, matrix @ x.ravel()),
        (encoding.adjoint(y), x, matrix.conj().T @ y.ravel()),
        (encoding.normal(x), x, gram @ x.ravel()),
        (
            encoding.solve(x, ridge, steps),
            x,
            np.linalg.solve(gram + ridge * np.eye(x.size), x.ravel()),
        ),
    ]
    for result, like, expected in pairs:
        assert (type(result), result.dtype, result.shape) == (np.ndarray, dtype, like.shape)
        assert error(result.ravel(), expected) < allowed
    forward, adjoint = pairs[0][0], pairs[1][0]
    mismatch = abs(np.vdot(y, forward) - np.vdot(adjoint, x))
    assert mismatch < tolerance(dtype) / 10 * np.linalg.norm(y) * np.linalg.norm(forward)


@pytest.mark.parametrize("case", RICH)
def test_batch_axes_any_strides_and_real_arrays(backend, case):
    encoding = encoding_for(case, backend=backend)
    stored = values_of(*encoding.image_shape[::-1], 4, 1, dtype=np.float32)
    batch = stored.T[:, ::-2]
    one_by_one = [every_call(encoding, np.array(x, np.complex64)) for x in batch[0]]
    stacked = [np.stack(own)[None] for own in zip(*one_by_one, strict=True)]
    assert_same(every_call(encoding, batch), stacked)
    assert [own.shape[0] for own in every_call(encoding, batch[:0])] == [0] * 4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("grid", [(18, 35), (32, 16), (1, 20), (19, 6)])
def test_grids_that_fill_simd_lanes_or_do_not(backend, grid, dtype):
    x, sens = values_of(2, *grid, dtype=dtype), noise(3, *grid, seed=1)
    mask = np.random.default_rng(0).random((2, grid[0], 1)) < 0.8
    encoding = encoding_for("grid", dtype, backend, shape=x.shape, mask=mask, sens=sens)
    expected = dft(x[:, None] * sens) * mask[:, None]
    assert error(encoding(x), expected) < tolerance(dtype)
    back = (dft(expected.conj()) * sens).conj().sum(axis=1)
    assert error(encoding.adjoint(dft(x[:, None] * sens).astype(dtype)), back) < tolerance(dtype)


def test_shapes_follow_the_sets_and_the_basis():
    assert encoding_for("grid").image_shape == (FRAMES, 7, 6)
    assert encoding_for("grid").data_shape == (FRAMES, 1, 7, 6)
    encoding = encoding_for("off coils sets complex-basis")
    assert (encoding.image_shape, encoding.data_shape) == ((2, 2, 7, 6), (FRAMES, COILS, 4, 9))


@pytest.mark.parametrize("levels", [2, 3])
def test_a_masks_values_multiply_the_samples(levels):
    mask = np.random.default_rng(0).integers(0, levels, (7, 6)) * 1.5
    x = values_of(FRAMES, 7, 6, dtype=np.complex64)
    assert error(cr.Encoding(x.shape, mask)(x), cr.Encoding(x.shape)(x) * mask) < 1e-6


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e25])
def test_solve_works_at_any_scale(scale):
    encoding = encoding_for("grid coils")
    x = values_of(*encoding.image_shape, dtype=np.complex64)
    assert error(encoding.solve(x * scale, 2) / scale, encoding.solve(x, 2)) < 1e-5
    assert not encoding.solve(0 * x).any()


@pytest.mark.parametrize("case", ["grid coils basis weights", "off coils basis weights"])
def test_later_changes_to_its_arrays_do_not_reach_it(case):
    arguments = arguments_for(case)
    encoding = cr.Encoding(**arguments, precision="double")
    for array in arguments.values():
        if isinstance(array, np.ndarray):
            array[...] = 1
    x = noise(*encoding.image_shape)
    assert_same(every_call(encoding, x), every_call(encoding_for(case, complex), x))


def test_it_is_planned_once(monkeypatch):
    encoding, plans = encoding_for("off coils"), []
    x = values_of(*encoding.image_shape, dtype=np.complex64)
    first = every_call(encoding, x)
    for library, name in ((finufft, "Plan"), (PlanarGridding, "_plan")):
        monkeypatch.setattr(library, name, lambda *arguments, **options: plans.append(arguments))
    monkeypatch.setattr(HostGridding, "spectrum", lambda *arguments: plans.append(arguments))
    assert_same(every_call(encoding, x), first)
    assert not plans


@pytest.mark.parametrize("case", RICH)
def test_it_can_be_pickled_and_copied_after_use(backend, case):
    encoding = encoding_for(case, backend=backend)
    x = values_of(*encoding.image_shape, dtype=np.complex64)
    expected = encoding.normal(x)
    for twin in (pickle.loads(pickle.dumps(encoding)), copy.deepcopy(encoding)):
        assert error(twin.normal(x), expected) < 1e-5


@pytest.mark.parametrize("case", [*RICH, "shared coils"])
def test_threads_share_one_from_its_first_call(case):
    shared, alone = encoding_for(case), encoding_for(case)
    inputs = [values_of(*shared.image_shape, dtype=np.complex64, seed=n) for n in range(24)]
    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda x: every_call(shared, x), inputs))
        assert {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"} == {2}
    for x, result in zip(inputs, results, strict=True):
        assert_same(result, every_call(alone, x))


def test_scipy_solves_with_it():
    linear = encoding_for("off coils sets weights").as_linear_operator()
    matrix = matrix_of(arguments_for("off coils sets weights"))
    y, columns = noise(len(matrix)), noise(matrix.shape[1], 2)
    expected = np.linalg.solve(
        matrix.conj().T @ matrix + 4 * np.eye(len(columns)), matrix.conj().T @ y
    )
    assert error(lsqr(linear, y, damp=2)[0], expected) < 1e-4
    assert error(linear @ columns, matrix @ columns) < 1e-4


X = np.zeros((FRAMES, 7, 6), np.complex64)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a(X[1:]), r"x has shape \(2, 7, 6\), but this Encoding takes \(3, 7, 6\)"),
        (
            lambda a: a.adjoint(X),
            r"y has shape \(3, 7, 6\), but this Encoding takes \(3, 2, 7, 6\)",
        ),
        (lambda a: a.normal(X[0]), "x has shape"),
        (lambda a: a(X.astype(complex)), 'complex128, but .* complex64.*precision="double"'),
        (lambda a: a(X.real.astype(int)), "must be float32, .* not int64"),
        (lambda a: a.solve("b"), "b must hold numbers"),
        (lambda a: a.solve(X, ridge=-1), "ridge must be a number, at least 0"),
        (lambda a: a.solve(X, ridge=np.ones(3)), "ridge must be one number"),
        (lambda a: a.solve(X, iterations=0), "iterations must be a whole number"),
    ],
)
def test_a_bad_operand_is_named(call, message):
    with pytest.raises(cr.InputError, match=message):
        call(encoding_for("grid coils"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (7, 6)}, r"shape must be \(frames, \*grid\)"),
        ({"mask": np.ones((5, 9))}, "the mask has shape"),
        ({"mask": -np.ones(9)}, "the mask must be real and not negative"),
        ({"weights": -np.ones(9)}, "weights must be real and not negative"),
        ({"sens": np.ones((2, 6, 7))}, r"sens has shape \(2, 6, 7\)"),
        ({"sens": np.ones((0, 2, 7, 6))}, "sens has shape"),
        ({"sens": np.full((2, 7, 6), np.nan)}, "coil maps hold NaN"),
        ({"traj": np.ones((2, 4, 9, 2))}, r"for 3 frames.*traj\[None\]"),
        ({"traj": -np.ones((3, 4, 9, 3))}, "3 components"),
        ({"traj": np.full((3, 4, 9, 2), 0.5), "traj_units": None}, "traj_units"),
        ({"basis": np.eye(4)}, "the basis has 4 frames"),
        ({"precision": "half"}, "precision must be"),
        ({"backend": "gpu"}, "backend must be"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises(cr.InputError, match=message):
        cr.Encoding(**arguments_for("off coils") | changes)
