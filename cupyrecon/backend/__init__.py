"""The array backends, and the choice between them. Only this package imports CuPy or NVML."""

import logging
import re
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.cpu import CpuBackend
from cupyrecon.backend.host import HostBackend
from cupyrecon.backend.location import device_of
from cupyrecon.backend.nvml import visible_gpus
from cupyrecon.backend.reference import NumpyBackend
from cupyrecon.backend.terms import Array
from cupyrecon.errors import BackendError
from cupyrecon.parameters import Rule, checked, choice

__all__ = [
    "BACKEND",
    "PRECISION",
    "CpuBackend",
    "NumpyBackend",
    "complex_dtype",
    "fastest_on_host",
    "home_of",
    "select_backend",
    "usable_backends",
]

log = logging.getLogger("cupyrecon")


def _read_name(value: Any) -> str:
    if not re.fullmatch(r"auto|cpu|numpy|cuda(:[0-9]+)?", name := str(value).strip().lower()):
        raise ValueError
    return name


BACKEND = Rule("auto, cuda, cuda:N, cpu or numpy", _read_name)
PRECISION = choice("single", "double")


def complex_dtype(precision: str) -> np.dtype[Any]:
    single = checked("precision", precision, PRECISION) == "single"
    return np.dtype(np.complex64 if single else np.complex128)


def select_backend(wanted: str | Backend = "auto", data: Array = None) -> Backend:
    """The backend named `auto`, `cuda`, `cuda:N`, `cpu` or `numpy`.

    With `auto` or `cuda`, `data` that is on a GPU stays on that GPU.
    """
    if isinstance(wanted, Backend):
        return wanted
    try:
        name = BACKEND.read(wanted)
    except ValueError:
        raise BackendError(f"backend must be {BACKEND.expects}, not {wanted!r}") from None
    own_device = device_of(data)
    if name == "numpy":
        return NumpyBackend()
    if name == "cpu":
        return CpuBackend()
    if name == "auto":
        backend = _fastest() if own_device is None else _on_gpu(own_device)
        log.info("backend: %s", backend.describe())
        return backend
    number = name.partition(":")[2]
    device = int(number) if number else own_device
    if own_device not in (None, device):
        raise BackendError(f"the data is on cuda:{own_device}, but the backend named is {wanted}")
    return _on_gpu(device)


def _on_gpu(device: int | None = None) -> Backend:
    from cupyrecon.backend.cuda import CudaBackend  # a run on the CPU is spared its import

    return CudaBackend(device)


def _fastest() -> Backend:
    if visible_gpus():
        try:
            return _on_gpu()
        except BackendError as error:
            log.warning("this machine has a GPU, but the CPU will do the work: %s", error)
    return fastest_on_host()


def fastest_on_host() -> Backend:
    try:
        return CpuBackend()
    except BackendError as error:
        log.warning("running on the slow NumPy path, without the compiled kernels: %s", error)
        return NumpyBackend()


def home_of(array: Array, backend: Backend) -> Backend:
    """The backend that works on `array` where it lies. If that is a GPU, it is `backend`'s."""
    if device_of(array) is not None:
        return backend
    return NumpyBackend(backend.threads if isinstance(backend, HostBackend) else None)


def usable_backends() -> dict[str, Backend | BackendError]:
    """Each backend, or the reason that it cannot run."""
    found: dict[str, Backend | BackendError] = {}
    for name in ("cuda", "cpu", "numpy"):
        try:
            found[name] = select_backend(name)
        except BackendError as error:
            found[name] = error
    return found
