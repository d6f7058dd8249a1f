"""Arrays stay on their own GPU and stream."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import select_backend
from tests.emulated import emulated_gpus
from tests.helpers import error, small_scan
from tests.toolbox.cases import arguments_for, values_of

X = values_of(2, 3, 7, 6, dtype=np.complex64)


def on(machine, device, array):
    machine.set_device(device)
    uploaded = machine.upload(array)
    machine.set_device(0)
    return uploaded


def every_call(encoding):
    return [
        encoding,
        lambda x: encoding.adjoint(encoding(x)),
        encoding.normal,
        lambda x: encoding.solve(x, 1.0, 2),
        lambda x: cr.shrink(x, 1.0),
        lambda x: cr.shrink_singular_values(x, 1.0),
        lambda x: cr.shrink_blocks(x, 1.0, block=4),
    ]


@pytest.mark.proof
@pytest.mark.parametrize("path", ["tuned", "library"])
@pytest.mark.parametrize("case", ["grid coils sets weights", "off coils weights"])
def test_work_stays_on_the_arrays_gpu(case, path):
    arguments = arguments_for(case)
    expected = [call(X[:, ::-1]) for call in every_call(cr.Encoding(**arguments))]
    with emulated_gpus(1 << 30, 1 << 30, path=path) as machine:
        x = on(machine, 1, X)
        calls = every_call(cr.Encoding(**arguments | {"sens": on(machine, 1, arguments["sens"])}))
        for call, on_host in zip(calls, expected, strict=True):
            call(x)  # it plans
            machine.reset()
            result = call(x[:, ::-1])
            if path == "tuned" or "grid" in case:  # the library path grids on the host
                assert not machine.uploads
                assert max(machine.downloads, default=0) <= 8
            assert result.device.id == 1
            assert error(result.get(), on_host) < 1e-4
        assert (x.get() == X).all()


def test_host_arrays_stay_on_the_host_unless_a_gpu_is_named(machine):
    arguments = arguments_for("grid coils")
    encoding = cr.Encoding(**arguments)
    expected = encoding(X)
    assert {type(call(X)) for call in every_call(encoding)} == {np.ndarray}
    assert not machine.contexts
    assert error(encoding(machine.upload(X)).get(), expected) < 1e-5
    machine.reset()
    assert error(cr.Encoding(**arguments, backend="cuda")(X), expected) < 1e-5
    assert machine.launches


def test_an_encoding_on_a_gpu_serves_scipy_and_survives_pickling(machine):
    arguments = arguments_for("grid coils")
    expected = cr.Encoding(**arguments)(X[0])
    encoding = cr.Encoding(**arguments | {"sens": machine.upload(arguments["sens"])})
    assert error(encoding.as_linear_operator() @ X[0].ravel(), expected.ravel()) < 1e-5
    twin = pickle.loads(pickle.dumps(encoding))
    assert error(twin(machine.upload(X[0])).get(), expected) < 1e-5


def test_mixed_devices_are_named():
    with emulated_gpus(1 << 30, 1 << 30) as machine:
        first, second = (on(machine, device, X) for device in (0, 1))
        shape, maps = X.shape[1:], second[:, 0]
        encoding = cr.Encoding(shape, sens=maps)
        calls = [
            ("x is on the host, but this Encoding's arrays are on cuda:1", lambda: encoding(X)),
            ("x is on cuda:0, but this Encoding's arrays are on cuda:1", lambda: encoding(first)),
            ("the data is on the host, but", lambda: cr.solve(encoding, X.swapaxes(0, 1))),
            (
                "mask is on cuda:0 and sens is on cuda:1",
                lambda: cr.Encoding(shape, first[0].real, sens=maps),
            ),
            (
                "sens is on cuda:1, but the backend works on the host",
                lambda: cr.Encoding(shape, sens=maps, backend="cpu"),
            ),
            (
                "x is on cuda:0, but the backend works on cuda:1",
                lambda: cr.shrink(first, 1, backend="cuda:1"),
            ),
            (
                "threshold is on cuda:1, but the data is on cuda:0",
                lambda: cr.shrink(first, second[0, 0, 0, 0].real),
            ),
        ]
        for message, call in calls:
            with pytest.raises(cr.InputError, match=message):
                call()


@pytest.fixture
def stand_in_torch(monkeypatch):
    """As much of PyTorch as a forward pass on a GPU meets."""

    class Tensor:
        __module__, requires_grad = "torch", False

        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__
            self.shape, self.dtype, self.device = array.shape, array.dtype, array.device

    class Function:
        @classmethod
        def apply(cls, *arguments):
            return cls.forward(
                SimpleNamespace(needs_input_grad=(), save_for_backward=slice), *arguments
            )

    torch = type(sys)("torch")
    torch.Tensor = torch.from_dlpack = Tensor
    torch.autograd, torch.stream = SimpleNamespace(Function=Function), SimpleNamespace()
    torch.cuda = SimpleNamespace(current_stream=lambda device: torch.stream)
    monkeypatch.setitem(sys.modules, "torch", torch)
    monkeypatch.delitem(sys.modules, "torch._dynamo", raising=False)
    return torch


def test_a_tensors_work_goes_on_pytorchs_current_stream(machine, stand_in_torch):
    calls = every_call(cr.Encoding(**arguments_for("off coils")))
    x = stand_in_torch.Tensor(machine.upload(X[0]))
    for handle in (7, 9):
        stand_in_torch.stream.cuda_stream = handle
        machine.reset()
        assert {type(call(x)) for call in calls} == {stand_in_torch.Tensor}
        assert (machine.streams_used, machine.stream) == ({handle}, 0)


@pytest.mark.peers
@pytest.mark.gpu
def test_real_pytorch_trains_on_a_side_stream():
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("PyTorch has no GPU")

    def gradients(device):
        arguments = arguments_for("off coils")
        values = (X, arguments.pop("sens"), 1.0)
        x, sens, level = (torch.tensor(v, device=device, requires_grad=True) for v in values)
        encoding = cr.Encoding(**arguments, sens=sens)
        encoding(encoding.solve(cr.shrink_blocks(x, level, block=4), 300.0)).abs().sum().backward()
        return [tensor.grad.cpu() for tensor in (x, sens, level)]

    with torch.cuda.stream(torch.cuda.Stream()):
        found = gradients("cuda")
    assert max(map(error, found, gradients("cpu"))) < 1e-3


@pytest.mark.proof
def test_a_denoiser_takes_the_callers_kind_of_array_wherever_the_run_is(machine):
    scan, kinds = small_scan(size=16, frames=3, per_frame=8)[1], []

    def denoise(series, sigma):
        kinds.append(type(series))
        return cr.shrink(series, sigma)

    method, gpu = cr.PlugAndPlay(denoise, iterations=2, noise=0.01), select_backend("cuda")
    images = [
        cr.reconstruct(kspace, sens=scan.sens, method=method, backend=gpu).image
        for kspace in (scan.kspace, machine.upload(scan.kspace))
    ]
    assert kinds == [np.ndarray] * 2 + [gpu.xp.ndarray] * 2
    assert error(images[1].get(), images[0]) < 1e-4
