"""Gradients in PyTorch: by `gradcheck`, and against PyTorch's own for the formulas written out."""

import copy
import pickle
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import DTYPES, error, noise, small_scan
from tests.toolbox.cases import (
    COILS,
    FRAMES,
    arguments_for,
    matrix_of,
    sampling_rows,
    with_singular_values,
)

pytestmark = pytest.mark.peers

CASES = ["grid coils", "grid coils sets complex-basis weights", "off coils volume"]
CASES += ["off coils sets weights", "off coils basis"]
CALLS = ["__call__", "adjoint", "normal", "solve"]
RIDGE, STEPS = 4.0, 9  # with ‖A‖ = 1, so many steps are exact to 1e-11
SHRINKAGES = {
    "values": (cr.shrink, (3, 5)),
    "wide": (cr.shrink_singular_values, (2, 3, 5)),
    "one tall": (cr.shrink_singular_values, (6, 4)),
    "blocks": (partial(cr.shrink_blocks, block=(2, 3), shift=1), (2, 3, 5, 4)),
}


@pytest.fixture
def torch():
    """Imported only when a test runs, so that `make test` never does."""
    return pytest.importorskip("torch")


def variable(values, dtype=None):
    values = np.asarray(values)
    values = values.real if dtype and np.dtype(dtype).kind == "f" else values
    return sys.modules["torch"].tensor(np.array(values, dtype), requires_grad=True)


def applied(case, call, backend, x, sens, ridge=RIDGE):
    precision = "single" if x.real.element_size() == 4 else "double"
    arguments = arguments_for(case) | {"sens": sens}
    encoding = cr.Encoding(**arguments, precision=precision, backend=backend)
    return encoding.solve(x, ridge, STEPS) if call == "solve" else getattr(encoding, call)(x)


def inputs_for(case, call, dtype, batch=()):
    encoding = cr.Encoding(**arguments_for(case))
    shape = encoding.data_shape if call == "adjoint" else encoding.image_shape
    sens = arguments_for(case)["sens"] / np.linalg.norm(matrix_of(arguments_for(case)), 2)
    inputs = [variable(noise(*batch, *shape), dtype), variable(sens, dtype)]
    return inputs + [variable(RIDGE, np.dtype(dtype).char.lower())] * (call == "solve")


def by_matrix(torch, case, call, x, sens, ridge=None):
    arguments = arguments_for(case)
    rows, basis = sampling_rows(arguments), arguments.get("basis", np.eye(FRAMES))
    rows, basis = torch.tensor(rows), torch.tensor(basis + 0j)
    matrix = torch.einsum("tmv,scv,tk->tcmskv", rows, sens.reshape(-1, COILS, rows.shape[2]), basis)
    matrix = matrix.flatten(0, 2).flatten(1)
    if call == "solve":
        return torch.linalg.solve(
            matrix.mH @ matrix + ridge * torch.eye(x.numel()).double(), x.ravel()
        )
    return {"__call__": matrix, "adjoint": matrix.mH, "normal": matrix.mH @ matrix}[
        call
    ] @ x.ravel()


def assert_same_gradients(torch, ours, theirs, inputs, allowed):
    """`theirs` is in double precision."""
    exact = [variable(t.detach().numpy(), complex if t.is_complex() else float) for t in inputs]
    result, expected = ours(*inputs), theirs(*exact)
    assert error(result.detach().ravel(), expected.detach().ravel()) < allowed
    outer = noise(result.numel(), seed=5)
    outer = torch.tensor(outer) + expected.detach().ravel() / expected.detach().abs().mean()
    found = torch.autograd.grad(result.ravel(), inputs, outer.to(result.dtype))
    references = torch.autograd.grad(expected.ravel(), exact, outer)
    for own, reference, tensor in zip(found, references, inputs, strict=True):
        assert own.dtype == tensor.dtype
        assert error(own.numpy(), reference.resolve_conj().numpy()) < allowed


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", CASES)
def test_an_encoding_has_the_gradients_of_the_exact_dft(torch, backend, case, dtype):
    for call in CALLS:
        ours, theirs = partial(applied, case, call, backend), partial(by_matrix, torch, case, call)
        allowed = 1e-4 if dtype == np.complex64 else 1e-8
        assert_same_gradients(torch, ours, theirs, inputs_for(case, call, dtype), allowed)


def gradcheck(torch, function, inputs):
    """Single precision needs a long step, and so a loose bound."""
    torch.manual_seed(0)
    is_single = inputs[0].real.element_size() == 4
    bounds = (
        {"eps": 3e-3, "atol": 3e-4, "rtol": 1e-2} if is_single else {"atol": 1e-8, "rtol": 1e-5}
    )
    return torch.autograd.gradcheck(function, inputs, fast_mode=True, nondet_tol=1e-12, **bounds)


@pytest.mark.filterwarnings("ignore:Input #. requires gradient and is not a double")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", ["grid coils sets basis", "off coils sets complex-basis"])
def test_gradcheck_of_an_encoding(torch, backend, case, dtype):
    for call in CALLS:
        inputs = inputs_for(case, call, dtype, batch=(2,) * (call == "normal"))
        assert gradcheck(torch, partial(applied, case, call, backend), inputs)


@pytest.mark.filterwarnings("ignore:Input #. requires gradient and is not a double")
@pytest.mark.parametrize("dtype", [*DTYPES, np.float32, np.float64])
@pytest.mark.parametrize("name", SHRINKAGES)
def test_gradcheck_of_a_shrinkage(torch, backend, name, dtype):
    shrink, shape = SHRINKAGES[name]
    inputs = [variable(noise(*shape, seed=3), dtype), variable(1.1, np.dtype(dtype).char.lower())]
    for p in (1, 0.3):
        assert gradcheck(torch, partial(shrink, p=p, backend=backend), inputs)


def by_svd(torch, stack, threshold):
    left, values, right = torch.linalg.svd(stack, full_matrices=False)
    return (left * (values * torch.relu(1 - (threshold / values) ** 1.5))[..., None, :]) @ right


@pytest.mark.parametrize(("scale", "threshold"), [(1, 0.2), (1, 3e-3), (1e-20, 0.2), (1e20, 0.2)])
def test_single_precision_has_the_gradient_of_an_exact_svd(torch, backend, scale, threshold):
    stack = with_singular_values([np.geomspace(1, 1e-3, 6)] * 3, 6, 9) * scale
    inputs = [variable(stack, np.complex64), variable(threshold * scale, np.float32)]
    ours = partial(cr.shrink_singular_values, p=0.5, backend=backend)

    def exact(x, level):  # PyTorch's own gradient is wrong at 1e20
        return by_svd(torch, x / scale, level / scale) * scale

    assert_same_gradients(torch, ours, exact, inputs, 1e-4)


def test_the_gradient_is_right_where_that_of_an_svd_is_not_finite(torch, backend):
    stack = np.stack([2 * np.eye(4), np.diag([3, 3, 0, 0]), np.zeros((4, 4))]) + 0j
    inputs = [variable(stack), variable(1.0)]
    through_svd = torch.autograd.grad(by_svd(torch, *inputs).real.sum(), inputs[0])[0]
    assert not through_svd.isfinite().all()
    assert gradcheck(torch, partial(cr.shrink_singular_values, p=0.5, backend=backend), inputs)


@pytest.mark.parametrize("name", SHRINKAGES)
def test_a_threshold_of_zero_passes_all_and_can_still_learn(torch, name):
    shrink, shape = SHRINKAGES[name]
    values = noise(*shape)
    values[0] = 0
    x, threshold = variable(values), variable([0.0])
    shrink(x, threshold).backward(x.detach() + 0.1)
    assert torch.equal(x.grad, x.detach() + 0.1)
    slope = np.vdot(values + 0.1, shrink(values, 1e-6) - values).real / 1e-6
    assert threshold.grad.item() == pytest.approx(slope, rel=0.05)


def test_real_views_and_lazy_conjugates(torch):
    case = "grid coils"
    x, sens = inputs_for(case, "normal", np.float64)
    assert gradcheck(torch, lambda x, s: applied(case, "normal", "auto", x.flip(0), s), [x, sens])
    stack = variable(noise(5, 3, 2))
    assert gradcheck(
        torch, lambda x: cr.shrink_singular_values(x.conj().permute(2, 1, 0), 1), [stack]
    )


def test_a_result_may_be_changed_in_place(torch):
    x = variable(noise(3, 4))
    cr.shrink(x, 0.0).mul_(2).real.sum().backward()
    assert torch.equal(x.grad, torch.full_like(x, 2))


def test_second_derivatives_are_exact_or_refused(torch):
    encoding = cr.Encoding(**arguments_for("off coils"), precision="double")
    x = variable(noise(*encoding.image_shape))
    assert torch.autograd.gradgradcheck(lambda x: encoding(x).abs() ** 2, [x], fast_mode=True)
    (slope,) = torch.autograd.grad(cr.shrink(x, 1).real.sum(), x, create_graph=True)
    with pytest.raises(cr.RunError, match="no second derivative"):
        slope.real.sum().backward()


def test_the_memory_of_a_solve_does_not_grow_with_its_iterations(torch):
    sens = variable(noise(2, 32, 32), np.complex64)
    encoding, x = cr.Encoding((8, 32, 32), sens=sens), variable(noise(8, 32, 32), np.complex64)
    peaks = []
    for iterations in (1, 3, 60):
        tracemalloc.start()
        encoding.solve(x, variable(0.1), iterations).abs().sum().backward()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert 3 * x.nbytes < peaks[2] < peaks[1] + x.nbytes


@pytest.mark.parametrize("case", ["grid coils", "off coils weights"])
def test_learnt_maps_are_followed_as_they_change(torch, case):
    x, sens = inputs_for(case, "normal", np.complex64)
    encoding = cr.Encoding(**arguments_for(case) | {"sens": sens})
    before = encoding.normal(x).detach()
    sens.data *= 2
    assert error(encoding.normal(x).detach(), 4 * before) < 1e-6
    for twin, own in (
        copy.deepcopy((encoding, sens)),
        pickle.loads(pickle.dumps((encoding, sens))),
    ):
        own.data /= 2
        assert error(twin.normal(x).detach(), before) < 1e-6
    assert error(encoding.normal(x).detach(), 4 * before) < 1e-6


def test_no_gradient_is_lost_without_a_word(torch):
    scan, quick = small_scan()[1], cr.KtSLR(iterations=2)
    kspace, sens, image = variable(scan.kspace), variable(scan.sens), np.ones((8, 32, 32), "F")
    calls = {
        "k-space": lambda: cr.reconstruct(kspace, sens=scan.sens, method=quick),
        "k-space: whole": lambda: cr.reconstruct(
            cr.Acquisition(kspace, sens=scan.sens), method=quick
        ),
        "sens": lambda: cr.reconstruct(scan, sens=sens, method=quick),
        "the operator": lambda: cr.solve(
            cr.Encoding(image.shape, sens=sens), scan.kspace, method=quick
        ),
        "k-space: coil maps": lambda: cr.coil_maps(kspace),
        "y": lambda: cr.denoise_matrix(variable(noise(4, 5)), 1),
        "weights": lambda: cr.Encoding(image.shape, weights=variable(np.ones(32))),
        "sens: x is not a tensor": lambda: cr.Encoding(image.shape, sens=sens)(image),
        "threshold": lambda: cr.shrink(image, variable(1.0)),
        "p": lambda: cr.shrink(kspace, 1, variable(1.0)),
    }
    for name, call in calls.items():
        with pytest.warns(UserWarning, match=f"carries no gradient for {name}") as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]
        with torch.no_grad():
            call()  # a warning would be an error here


def test_a_denoiser_and_maps_come_as_tensors(torch):
    scan, kinds = small_scan()[1], set()
    gain = torch.nn.Parameter(torch.tensor(0.99))

    def denoise(series, sigma):
        kinds.add(type(series))
        return series * gain

    kspace = torch.tensor(scan.kspace)
    result = cr.reconstruct(
        kspace, sens=cr.coil_maps(kspace), method=cr.PlugAndPlay(denoise, iterations=2)
    )
    assert kinds | {type(result.image), type(result.sens)} == {torch.Tensor}


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "int32"])
def test_a_tensor_of_a_wrong_type_is_named(torch, dtype):
    with pytest.raises(cr.InputError, match=rf"^x .*{dtype}"):
        cr.shrink(torch.ones(3, dtype=getattr(torch, dtype)), 1)


def test_a_tensor_on_a_device_that_is_not_cuda_is_refused(torch):
    with pytest.raises(cr.InputError, match="x cannot be read as an array"):
        cr.shrink(torch.empty(3, device="meta"), 1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")  # the compiler's
def test_a_compiled_model_calls_them_as_they_are(torch):
    def model(x, sens, ridge):
        solved = cr.Encoding(x.shape, sens=sens).solve(2 * x, ridge)
        return cr.shrink_blocks(solved, ridge, shift=torch.tensor(3)) + 1

    inputs = [variable(noise(2, 8, 8, seed=n), np.complex64) for n in (0, 1)] + [variable(0.5)]
    compiled, plain = (
        torch.autograd.grad(own(*inputs).abs().sum(), inputs)
        for own in (torch.compile(model, backend="eager"), model)
    )
    assert all(map(torch.equal, compiled, plain))


@pytest.mark.usefixtures("torch")
def test_pytorch_is_not_imported_unless_the_caller_has():
    script = """
import sys, numpy as np, cupyrecon as cr
[getattr(cr, name) for name in cr.__all__]
A = cr.Encoding((2, 16, 16))
x = cr.shrink_blocks(A.solve(np.ones(A.image_shape, "f")), 1)
cr.solve(A, A(x), method=cr.PlugAndPlay(cr.shrink))
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
