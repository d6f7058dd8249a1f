"""The arrays and numbers that a call is given: their types, their device and their scale."""

import functools
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend import BACKEND, fastest_on_host, select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.location import device_of, on_host
from cupyrecon.backend.terms import Array
from cupyrecon.errors import InputError
from cupyrecon.parameters import checked, number

_NOT_NEGATIVE = number(0)
_SAFE_RMS = 1e4  # within this factor of 1, a low threshold can be squared in single precision


def floating(array: Any, name: str) -> Array:
    """`array` over the same memory, if it is real or complex, of single or double precision."""
    values = adopt(array, name)
    if values.dtype.char not in "fdFD":
        raise InputError(
            f"{name} must be float32, float64, complex64 or complex128, not {values.dtype}"
        )
    return values if values.dtype.isnative else values.astype(values.dtype.char)


def place_name(device: int | None) -> str:
    return "the host" if device is None else f"cuda:{device}"


def require_one_gpu(arrays: Mapping[str, Any]) -> int | None:
    """The GPU that holds some of these arrays, by name; None if all are on the host."""
    gpus = {
        device: name for name, array in arrays.items() if (device := device_of(array)) is not None
    }
    if len(gpus) > 1:
        places = " and ".join(f"{name} is on cuda:{device}" for device, name in gpus.items())
        raise InputError(f"{places}. Move them to one device")
    return next(iter(gpus), None)


def nonnegative_number(value: Any, name: str, beside: Any) -> float:
    """From a number, or an array that holds one: on the host, or on the device of `beside`."""
    if hasattr(value, "__dlpack__"):
        if device_of(value) not in (None, device_of(beside)):
            raise InputError(
                f"{name} is on {place_name(device_of(value))}, but the data is on"
                f" {place_name(device_of(beside))}. Move them to one device"
            )
        if (values := adopt(value, name)).size != 1:
            raise InputError(f"{name} must be one number, not an array of shape {values.shape}")
        value = on_host(values).item()
    return float(checked(name, value, _NOT_NEGATIVE))


@functools.cache
def _opened(name: str, cupy: object) -> Backend:
    """Opening one takes longer than a small call does. A GPU's lasts as long as its `cupy`."""
    return fastest_on_host() if name == "auto" else select_backend(name)


def backend_for(wanted: str | Backend, device: int | None, name: str) -> Backend:
    """For an array, of this `name`, on a `device`. With "auto", the work is done where it lies.

    A GPU that is named takes arrays from the host too.
    """
    if not isinstance(wanted, Backend):
        wanted = wanted if wanted == "auto" else checked("backend", wanted, BACKEND)
        if device is not None and wanted in ("auto", "cuda"):
            wanted = f"cuda:{device}"
        wanted = _opened(wanted, sys.modules.get("cupy") if "cuda" in wanted else None)
    if device not in (None, wanted.device):
        raise InputError(
            f"{name} is on {place_name(device)}, but the backend works on"
            f" {place_name(wanted.device)}. Move it there, or name another backend"
        )
    return wanted


@dataclass(frozen=True)
class Scale:
    """Steps that square an array work in a `unit` that neither overflows nor underflows."""

    unit: float  # a power of 2, so that nothing is rounded; usually 1
    rms: float  # of the array, in that unit. It is not finite if an element is not

    @classmethod
    def with_copy(cls, x: Array, backend: Backend) -> tuple["Scale", Array]:
        """The scale of `x`, and a new array that holds it in that unit. It waits for the device."""
        with np.errstate(over="ignore", invalid="ignore"):
            copy, energy = backend.copy_and_energy(x)
            unit, rms = 1.0, math.sqrt(backend.to_host(energy) / x.size)
            if not 1 / _SAFE_RMS < rms < _SAFE_RMS:
                peak = backend.to_host(backend.xp.abs(x).max())
                widest = np.finfo(x.dtype).maxexp - 4
                unit = 2.0 ** max(-widest, min(widest, math.frexp(peak)[1]))
                backend.multiply(1 / unit, x, out=copy)
                rms = math.sqrt(backend.to_host(backend.inner(copy, copy)) / x.size)
        return cls(unit, rms), copy

    def from_units(self, x: Array, backend: Backend) -> Array:
        """In place."""
        return x if self.unit == 1 else backend.multiply(self.unit, x, out=x)
