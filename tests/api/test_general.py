from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

import cupyrecon as cr
from cupyrecon.backend.terms import Differences
from cupyrecon.bench.data import ser_db
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.general import Convolution
from cupyrecon.operators.transforms import Gradient, Identity
from cupyrecon.solvers.quadratic import plan_quadratic
from tests.helpers import error, noise

LOW_RANK = noise(30, 2).real @ noise(2, 40, seed=1).real


def test_matrix_completion_with_defaults(backend):
    known = np.random.default_rng(0).random(LOW_RANK.shape) < 0.5
    result = cr.solve(cr.Completion(known), np.where(known, LOW_RANK, np.nan), backend=backend)
    assert result.image.dtype == np.float32
    assert ser_db(result.image, LOW_RANK) > 40


@pytest.mark.parametrize("scale", [1e-20, 1e15])
@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator, sparse.csr_array])
@pytest.mark.parametrize("real", [True, False])
def test_any_kind_of_matrix_at_any_scale(real, wrap, scale):
    matrix = scale * (noise(500, 1200).real if real else noise(500, 1200))
    truth = LOW_RANK if real else 1j * LOW_RANK
    result = cr.solve(
        wrap(matrix), matrix @ truth.ravel(), shape=truth.shape, method=cr.KtSLR(tv_weight=0)
    )
    assert np.iscomplexobj(result.image) != real
    assert ser_db(result.image, truth) > 40


def test_a_real_operator_with_complex_data(accelerated):
    matrix, truth = noise(500, 1200).real, (1 + 2j) * LOW_RANK
    for operator in (matrix, aslinearoperator(matrix)):
        result = cr.solve(operator, matrix @ truth.ravel(), shape=truth.shape, backend=accelerated)
        assert ser_db(result.image, truth) > 35


@pytest.mark.parametrize("solver", ["momentum", "admm", "mm"])
def test_video_deblurring(accelerated, solver):
    truth, kernel = perfusion_phantom(40, 10), np.outer([1, 3, 4, 2, 1], [1, 4, 3]) / 8
    blurred = ndimage.convolve(truth, kernel[None], mode="wrap") + 0.01 * noise(*truth.shape).real
    result = cr.solve(
        cr.Blur(kernel),
        blurred,
        method=cr.KtSLR(solver=solver, iterations=100),
        backend=accelerated,
    )
    assert ser_db(result.image, truth) > ser_db(blurred / kernel.sum(), truth) + 8


def test_the_closed_form_solve_for_blur_is_what_cg_converges_to(backend):
    blur = Convolution((3, 6, 5), np.array([[1.0, 2], [0, 3]]), backend, complex)
    rhs = backend.to_device(noise(*blur.shape))
    problem = LeastSquares(backend, blur.plan_normal(), rhs, 0, 1, blur.spectrum(), 1)
    terms = [(Gradient(backend, Differences(0.7)), 0.4), (Identity(backend), 0.1)]
    exact, by_cg = 0 * rhs, 0 * rhs
    plan_quadratic(problem, terms, 0)(rhs, exact)
    plan_quadratic(replace(problem, spectrum=None), terms, 200)(rhs, by_cg)
    assert error(backend.to_host(by_cg), backend.to_host(exact)) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"operator": np.eye(4)}, "pass shape"),
        ({"operator": np.eye(4), "shape": (2, 3)}, "operator has shape"),
        ({"operator": np.full((4, 4), np.nan), "shape": (2, 2)}, "operator gives NaN"),
        ({"operator": np.zeros((4, 4)), "shape": (2, 2)}, "only zeros"),
        ({"operator": cr.Completion(np.ones((3, 3)))}, "mask has shape"),
        ({"operator": cr.Blur(np.ones((3, 3)))}, "does not fit"),
        (
            {"operator": cr.Completion(np.ones((2, 2))), "data": np.full((2, 2), np.inf)},
            "data holds NaN",
        ),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cr.InputError, match=message):
        cr.solve(**{"data": np.ones((2, 2))} | arguments)
