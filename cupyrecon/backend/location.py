"""Whether an array lies on the host or on a GPU."""

from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array, HostArray

_DLPACK_GPUS = (2, 13)  # CUDA device memory, and managed memory


def device_of(array: Any) -> int | None:
    """The CUDA device that holds `array`; None if the host does."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return None
    try:
        kind, device = array.__dlpack_device__()
    except (ValueError, RuntimeError):  # then it cannot be adopted either, and that says why
        return None
    return int(device) if kind in _DLPACK_GPUS else None


def on_host(array: Array) -> HostArray:
    """A NumPy or CuPy array as a NumPy one."""
    return np.asarray(array if device_of(array) is None else array.get())
