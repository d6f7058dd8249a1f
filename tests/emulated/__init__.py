"""A strict stand-in for CuPy and its GPUs, so that the real CUDA backend runs on the host.

It proves the host code and the kernels' logic. It says nothing of speed, or of CUDA's libraries.
"""

import functools
import operator
import sys
import weakref
from collections import Counter
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

from tests.emulated.arrays import ndarray, require_in_cupy
from tests.emulated.kernels import RawModule

_FUNCTIONS = """abs angle arange argmin argsort ascontiguousarray broadcast_to clip concatenate
empty empty_like exp flip isfinite matmul maximum median minimum moveaxis ones roll searchsorted
sin sort sqrt stack take tensordot vdot where zeros zeros_like fft.fftn fft.ifftn
fft.fftshift fft.ifftshift linalg.eigh linalg.eigvalsh""".split()  # noqa: SIM905


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class Machine:
    """Devices with `capacities` bytes each, and a log of all that is done with them."""

    def __init__(self, capacities):
        self.capacities, self.current, self.used = list(capacities), 0, [0] * len(capacities)
        self.taken_by_others = 0  # memory that vanishes after a job has asked what is free
        self._counted = set()
        self.reset()

    def reset(self):
        self.uploads, self.downloads, self.syncs = [], [], 0
        self.launches, self.bytes_moved, self.peak = Counter(), 0, list(self.used)

    def _free(self, key, device, size):
        self._counted.discard(key)
        self.used[device] -= size

    def wrap(self, value, device=None):
        if isinstance(value, tuple):
            return tuple(map(self.wrap, value))
        if value is None:
            return None
        device, array = self.current if device is None else device, np.asarray(value)
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if id(owner) not in self._counted:
            if self.used[device] + owner.nbytes > self.capacities[device] - self.taken_by_others:
                raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes} bytes")
            self._counted.add(id(owner))
            self.used[device] += owner.nbytes
            self.peak[device] = max(self.peak[device], self.used[device])
            weakref.finalize(owner, self._free, id(owner), device, owner.nbytes)
        return ndarray(self, array, device)

    def unwrap(self, value):
        if isinstance(value, ndarray):
            if value.device.id != self.current:
                raise ValueError(f"the array is on device {value.device.id}, not {self.current}")
            return value.array
        if isinstance(value, list) and value and all(isinstance(v, ndarray) for v in value):
            return [self.unwrap(item) for item in value]
        if isinstance(value, np.ndarray | list):
            raise TypeError(f"Unsupported type {type(value)} in a device operation")
        return value

    def note_launch(self, name, arrays):
        self.launches[name] += 1
        self.bytes_moved += sum(array.nbytes for array in arrays if isinstance(array, ndarray))

    def compute(self, name, function, arguments, keywords):
        if name == "matmul" and not all(isinstance(a, ndarray) for a in arguments):
            raise TypeError("matmul needs device arrays")
        result = self.wrap(
            function(
                *map(self.unwrap, arguments), **{k: self.unwrap(v) for k, v in keywords.items()}
            )
        )
        if name in ("empty", "empty_like"):  # so that reading it before writing shows
            result.array[...] = np.nan if result.dtype.kind in "fc" else -(2**40)
        elif name not in ("broadcast_to", "flip", "moveaxis"):
            self.note_launch(
                name, [*arguments, *(result if isinstance(result, tuple) else [result])]
            )
        return result

    def upload(self, array, dtype=None, order="K"):
        if isinstance(array, ndarray):
            return self.wrap(np.asarray(self.unwrap(array), dtype, order))
        uploaded = self.wrap(np.array(array, dtype, order=order))
        self.uploads.append(uploaded.nbytes)
        return uploaded

    def synchronize(self):
        self.syncs += 1


def _function(machine, path):
    def call(*arguments, **keywords):
        require_in_cupy(path, keywords)
        return machine.compute(
            path.rpartition(".")[2], operator.attrgetter(path)(np), arguments, keywords
        )

    return call


def _device_class(machine):
    class Device:
        def __init__(self, device):
            self.id, self.pci_bus_id, self._before = device, f"0000:0{device}:00.0", []

        @property
        def mem_info(self):
            return machine.capacities[self.id] - machine.used[self.id], machine.capacities[self.id]

        def __enter__(self):
            self._before.append(machine.current)
            machine.current = self.id

        def __exit__(self, *error):
            machine.current = self._before.pop()

    return Device


def _modules(machine):
    cupy, cupyx, cupyx_scipy = map(ModuleType, ("cupy", "cupyx", "cupyx.scipy"))
    cupy.fft, cupy.linalg = SimpleNamespace(), SimpleNamespace()
    for path in _FUNCTIONS:
        home, _, name = path.rpartition(".")
        setattr(getattr(cupy, home) if home else cupy, name, _function(machine, path))
    cupy.ndarray, cupy.asarray, cupy.asnumpy = ndarray, machine.upload, ndarray.get
    cupy.from_dlpack = lambda tensor: tensor.__dlpack__()
    cupy.RawModule = functools.partial(RawModule, machine)
    cupy.fft.config = SimpleNamespace(get_plan_cache=list)
    cupy.get_default_memory_pool = lambda: SimpleNamespace(
        free_bytes=int,
        get_limit=int,
        free_all_blocks=int,
        total_bytes=lambda: machine.peak[machine.current],
    )
    runtime = SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDeviceCount=lambda: len(machine.capacities),
        getDeviceProperties=lambda device: {"name": b"emulated"},
    )
    cupy.cuda = SimpleNamespace(
        Device=_device_class(machine), runtime=runtime, get_current_stream=lambda: machine
    )

    def transform(name, x, *, overwrite_x, **keywords):
        result = machine.compute("fft", getattr(scipy.fft, name), [x], keywords)
        if overwrite_x:  # only a hint, so nothing may be assumed of x afterwards
            x.array[...] = np.nan
        return result

    cupyx_scipy.fft = SimpleNamespace(
        **{name: functools.partial(transform, name) for name in ("fftn", "ifftn")}
    )
    return {"cupy": cupy, "cupyx": cupyx, "cupyx.scipy": cupyx_scipy}


@contextmanager
def emulated_gpus(*capacities):
    """While it lasts, `import cupy` finds a machine with these GPUs."""
    machine = Machine(capacities or [1 << 32])
    modules = _modules(machine)
    before = {name: sys.modules.get(name) for name in modules}
    sys.modules.update(modules)
    try:
        yield machine
    finally:
        for name, module in before.items():
            sys.modules.pop(name) if module is None else sys.modules.update({name: module})
