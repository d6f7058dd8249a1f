"""Operators that are built from parts."""

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error, noise, small_scan
from tests.physics import cycle

SHAPE = (3, 8, 6)


def matrix(operator):
    linear = operator.as_linear_operator()
    return linear @ np.eye(linear.shape[1])


def parts(backend="numpy", precision="double"):
    mask, motion = noise(*SHAPE).real > 0, noise(3, 2, 8, 6, seed=1).real
    A = cr.Encoding(SHAPE, mask=mask, sens=noise(2, 8, 6), backend=backend, precision=precision)
    return (
        A,
        cr.Differences(SHAPE, (0, 2), backend=backend),
        cr.Wavelet(SHAPE, backend=backend),
        cr.Warp(motion, backend=backend),
    )


def test_combinations_are_those_of_their_matrices():
    A, D, W, M = operators = parts()
    a, d, w, m = map(matrix, operators)
    built = (A @ M).H @ A @ W.H + (2 - 1j) * D.H @ D - M.H / 4 + -(np.float32(3) * W).H
    expected = (a @ m).conj().T @ a @ w.T + (2 - 1j) * d.T @ d - m.T / 4 - 3 * w.T
    assert error(matrix(built), expected) < 1e-9
    assert error(matrix(built.H), expected.conj().T) < 1e-9


def test_each_part_on_every_backend(backend):
    x = noise(2, *SHAPE, dtype=np.complex64)
    (A, D, W, M), (*_, reference) = parts(backend, "single"), parts()
    steps = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in (1, 3)]
    assert error(D(x), np.stack(steps, 1)) < 1e-6
    assert error((W.H @ W)(x), x) < 1e-5
    assert error(W(x), x) > 0.5
    assert error(M(x), reference(x)) < 1e-5
    for operator in (D, W, M, A @ M @ W.H, D @ (M + 2j * W)):
        assert cr.check_adjoint(operator) < 1e-5


def test_a_warp_samples_the_image_at_the_displaced_place():
    x, motion = noise(*SHAPE).real, np.zeros((3, 2, 8, 6))
    motion[:, 0], motion[:, 1] = 2, -1
    moved = cr.Warp(motion)(x)
    assert moved.dtype == x.dtype
    assert error(moved[:, :6, 1:], x[:, 2:, :5]) < 1e-6


def test_an_adjoint_beside_its_operator_is_fused(monkeypatch):
    A, _, W, _ = parts()
    x = noise(*SHAPE)
    expected = 4 * W(A.adjoint(A(W.adjoint(x))))
    for name in ("__call__", "adjoint"):
        monkeypatch.setattr(cr.Encoding, name, lambda *_: pytest.fail("k-space was formed"))
    B = 2 * A @ W.H
    assert error((B.H @ B)(x), expected) < 1e-9
    assert error((A.H @ A)(x), A.normal(x)) == 0


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("cannot follow", lambda A, D, W, M: A @ D),
        ("cannot follow", lambda A, D, W, M: W @ (2 * A)),
        ("shapes differ", lambda A, D, W, M: A + W),
        ("use @", lambda A, D, W, M: A * W),
        ("one finite number", lambda A, D, W, M: np.ones(3) * A),
        ("different precisions", lambda A, D, W, M: A.H @ parts(precision="single")[0]),
        ("takes \\(3, 8, 6\\)", lambda A, D, W, M: W(np.ones((3, 6, 8)))),
        ("axes of the shape", lambda A, D, W, M: cr.Differences(SHAPE, 3)),
        ("motion", lambda A, D, W, M: cr.Warp(np.ones((3, 3, 8, 6)))),
    ],
)
def test_what_does_not_fit_is_refused_when_it_is_built(message, build):
    with pytest.raises(cr.InputError, match=message):
        build(*parts())


def test_a_wrong_adjoint_is_found():
    from scipy.sparse.linalg import LinearOperator

    a = noise(30, 20)
    with pytest.raises(cr.InputError, match="adjoint is wrong"):
        cr.check_adjoint(LinearOperator(a.shape, a.__matmul__, (1.001 * a.conj().T).__matmul__))


def test_solve_takes_any_combination(accelerated):
    truth, scan = small_scan("lines")
    A = cr.Encoding(truth.shape, mask=scan.mask, sens=scan.sens, backend=accelerated)
    plain = error(cr.solve(A, scan.kspace).image, truth)
    shifts = np.zeros((len(truth), 2, *truth.shape[1:]))
    shifts[1::2, 0] = 1
    M, identity = (cr.Warp(own, backend=accelerated) for own in (shifts, 0 * shifts))
    for operator in (1e3j * A @ M, (A @ M + A @ identity) / 2):
        result = cr.solve(operator, operator(truth.astype(np.complex64)), backend=accelerated)
        assert error(result.image, truth) < 1.5 * plain + 0.01
        assert not result.warnings


def test_a_product_has_the_quality_and_the_warnings_of_its_scan():
    truth, scan = small_scan("lines")
    W = cr.Wavelet(truth.shape)
    sound, swapped = (
        cr.Encoding(truth.shape, mask=scan.mask, sens=sens) for sens in (scan.sens, scan.sens[::-1])
    )
    plain, behind = (cr.solve(A, scan.kspace).quality for A in (sound, 3 * sound @ W.H @ W))
    assert behind.snr == pytest.approx(plain.snr, rel=0.01)
    assert error(behind.misfit, plain.misfit) < 0.1
    assert "maps do not explain" in cr.solve(swapped @ W.H, scan.kspace).warnings[0]


@pytest.mark.peers
def test_gradients_pass_through_combinations_and_physics():
    torch = pytest.importorskip("torch")
    _, D, W, M = parts()
    A = cr.Encoding(
        SHAPE,
        sens=noise(2, 2, 8, 6),
        slice_phases=cycle(2, np.arange(6)[None, None]),
        field_map=50 * noise(8, 6).real,
        dwell_seconds=1e-3,
        precision="double",
    )
    x, weight = (
        torch.tensor(noise(2, *SHAPE), requires_grad=True),
        torch.tensor(0.7, dtype=torch.float64, requires_grad=True),
    )

    def loss(x, weight):
        return (A.H @ A)(x)[0] + (weight * D.H @ D @ M + W)(x[1]) + A.adjoint(A(x))[1]

    assert torch.autograd.gradcheck(loss, (x, weight), fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: loss(x, 0.7) ** 2, (x,), fast_mode=True)
