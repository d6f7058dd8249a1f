"""Taking in the caller's arrays, whichever library they are from, and giving back the same kind."""

import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import takewhile
from types import SimpleNamespace
from typing import Any

import numpy as np

from cupyrecon.backend.location import device_of, on_host
from cupyrecon.backend.terms import Array
from cupyrecon.errors import InputError

_NUMBERS = "biufc"  # NumPy's kinds


def _gpu(number: int) -> Any:
    from cupyrecon.backend.cuda.device import open_device  # a run on the CPU is spared its import

    return open_device(number)


def is_tensor(array: Any) -> bool:
    """Whether it is PyTorch's. If the caller has not imported that, it cannot be."""
    return isinstance(array, getattr(sys.modules.get("torch"), "Tensor", ()))


def needs_gradient(array: Any) -> bool:
    return is_tensor(array) and bool(array.requires_grad and sys.modules["torch"].is_grad_enabled())


def _callers_level() -> int:
    """The `stacklevel` of the caller's own code, for the function that asks."""
    packages = (
        frame.f_globals.get("__name__", "").partition(".")[0]
        for frame, _ in traceback.walk_stack(sys._getframe(1))
    )
    return 1 + len(list(takewhile({"cupyrecon", "torch"}.__contains__, packages)))


def warn_of_lost_gradients(arrays: Mapping[str, Any], reason: str) -> None:
    """If any of these, by name, needs one."""
    if names := [name for name, array in arrays.items() if needs_gradient(array)]:
        warnings.warn(
            f"the result carries no gradient for {' and '.join(names)}: {reason}. If that is meant,"
            " detach the tensor, or use torch.no_grad()",
            stacklevel=_callers_level(),
        )


def stream_of(array: Any) -> AbstractContextManager[None]:
    """For a PyTorch tensor on a GPU, CuPy's work goes on PyTorch's current stream meanwhile."""
    if not is_tensor(array) or (device := device_of(array)) is None:
        return nullcontext()
    return _on_stream(_gpu(device), sys.modules["torch"].cuda.current_stream(device).cuda_stream)


@contextmanager
def _on_stream(gpu: Any, handle: int) -> Iterator[None]:
    # Only recent releases of PyTorch speak this protocol themselves.
    stream = SimpleNamespace(__cuda_stream__=lambda: (0, handle))
    with gpu.current(), gpu.cupy.cuda.Stream.from_external(stream):
        yield


def adopt(array: Any, name: str) -> Array:
    """`array` as a NumPy or CuPy array over the same memory."""
    if type(array) is np.ndarray and array.dtype.kind in _NUMBERS:
        return array
    for plain in ("detach", "resolve_conj", "resolve_neg"):  # PyTorch's lazy states do not export
        array = getattr(array, plain)() if hasattr(array, plain) else array
    if (device := device_of(array)) is not None:
        gpu = _gpu(device)
        with gpu.current():
            return array if isinstance(array, gpu.cupy.ndarray) else gpu.cupy.from_dlpack(array)
    try:
        foreign = hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray)
        adopted = np.from_dlpack(array) if foreign else np.asarray(array)
    except (TypeError, ValueError, BufferError, RuntimeError) as error:
        of_type = f" of {array.dtype}" if hasattr(array, "dtype") else ""
        raise InputError(f"{name} cannot be read as an array{of_type}: {error}") from error
    if adopted.dtype.kind not in _NUMBERS:
        raise InputError(f"{name} must hold numbers, not {adopted.dtype}")
    return adopted


def like(result: Array, original: Any) -> Any:
    """`result`, a NumPy or CuPy array, in the library and on the device of `original`."""
    if type(result) is type(original) is np.ndarray:
        return result
    if (device := device_of(original)) is None:
        result = on_host(result)
    elif device_of(result) != device:
        gpu = _gpu(device)
        with gpu.current():
            result = gpu.cupy.asarray(on_host(result), order="C")
    if isinstance(original, type(result)) or not hasattr(original, "__dlpack__"):
        return result
    if hasattr(original, "__array_namespace__"):
        return original.__array_namespace__().from_dlpack(result)
    for kind in type(original).__mro__:
        if hasattr(library := sys.modules.get(kind.__module__.partition(".")[0]), "from_dlpack"):
            return library.from_dlpack(result)  # type: ignore[union-attr]
    return result
