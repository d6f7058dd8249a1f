"""Taking in the caller's arrays, whichever library they are from, and giving back the same kind."""

import sys
from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.errors import InputError

_DLPACK_GPUS = (2, 13)  # CUDA device memory, and managed memory


def device_of(array: Any) -> int | None:
    """The CUDA device that holds `array`; None if the host does."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return None
    kind, device = array.__dlpack_device__()
    return int(device) if kind in _DLPACK_GPUS else None


def adopt(array: Any, name: str) -> Array:
    """`array` as a NumPy or CuPy array over the same memory."""
    for plain in ("detach", "resolve_conj", "resolve_neg"):  # PyTorch's lazy states do not export
        array = getattr(array, plain)() if hasattr(array, plain) else array
    if device_of(array) is not None:
        from cupyrecon.backend.cuda import CudaBackend

        backend = CudaBackend(device_of(array))
        with backend.active():
            return array if isinstance(array, backend.xp.ndarray) else backend.xp.from_dlpack(array)
    try:
        foreign = hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray)
        adopted = np.from_dlpack(array) if foreign else np.asarray(array)
    except (TypeError, ValueError, BufferError, RuntimeError) as error:
        raise InputError(f"{name} cannot be read as an array: {error}") from error
    if adopted.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {adopted.dtype}")
    return adopted


def on_host(array: Array) -> HostArray:
    """A NumPy or CuPy array as a NumPy one."""
    return np.asarray(array if device_of(array) is None else array.get())


def like(result: Array, original: Any) -> Any:
    """`result`, a NumPy or CuPy array, in the library and on the device of `original`."""
    if (device := device_of(original)) is None:
        result = on_host(result)
    elif device_of(result) != device:
        from cupyrecon.backend.cuda import CudaBackend

        backend = CudaBackend(device)
        with backend.active():
            result = backend.to_device(on_host(result))
    if isinstance(original, type(result)) or not hasattr(original, "__dlpack__"):
        return result
    if hasattr(original, "__array_namespace__"):
        return original.__array_namespace__().from_dlpack(result)
    for kind in type(original).__mro__:
        if hasattr(library := sys.modules.get(kind.__module__.partition(".")[0]), "from_dlpack"):
            return library.from_dlpack(result)  # type: ignore[union-attr]
    return result
