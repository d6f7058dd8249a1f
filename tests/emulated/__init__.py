"""A strict stand-in for CuPy and its GPUs, so that the real CUDA backend runs on the host.

It proves the host code and the kernels' logic. It says nothing of speed, and of CUDA's libraries
it knows only what their documents say.
"""

import functools
import operator
import os
import sys
import tempfile
import threading
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np

from tests.emulated import libraries
from tests.emulated.arrays import ndarray, require_in_cupy
from tests.emulated.errors import CUDARuntimeError
from tests.emulated.kernels import RawModule
from tests.emulated.machine import Machine

_FUNCTIONS = """abs angle arange argmax argmin argsort ascontiguousarray broadcast_to clip
concatenate conjugate cos empty empty_like exp flip floor interp isfinite log matmul
maximum median minimum moveaxis multiply ones roll searchsorted sin sort sqrt stack take tensordot
vdot where zeros zeros_like fft.fftn fft.ifftn
fft.fftshift fft.ifftshift linalg.eigh linalg.eigvalsh""".split()  # noqa: SIM905


def _function(machine, path):
    name, function = path.rpartition(".")[2], operator.attrgetter(path)(np)
    if name in ("matmul", "tensordot"):
        function = libraries.with_blas(machine, function)
    elif name in ("fftn", "ifftn"):
        function = functools.partial(libraries.fft, machine, name)
    elif name == "eigh":
        function = functools.partial(libraries.eigh, machine)

    def call(*arguments, **keywords):
        require_in_cupy(path, tuple(keywords))
        return machine.compute(name, function, arguments, keywords)

    return call


def _device_class(machine):
    class Device:
        def __init__(self, device):
            self.id, self.pci_bus_id, self._before = device, f"0000:0{device}:00.0", []

        def use(self):
            machine.set_device(self.id)

        @property
        def mem_info(self):
            with self:
                capacity = machine.capacities[self.id]
                return capacity - machine.used[self.id], capacity

        def __enter__(self):
            self._before.append(machine.current)
            self.use()

        def __exit__(self, *error):
            machine.set_device(self._before.pop())

    return Device


def _cuda(machine):
    class Event:
        def record(self):
            self.time = machine.clock

        def synchronize(self):
            machine.synchronize()

    class Stream:
        """Work is done at once, so a stream only labels it."""

        def __init__(self, ptr=None):
            self.ptr, self.synchronize = id(self) if ptr is None else ptr, machine.synchronize

        @classmethod
        def from_external(cls, stream):
            version, handle = stream.__cuda_stream__()
            assert version == 0
            return cls(handle)

        def __enter__(self):
            self._before, machine.stream = machine.stream, self.ptr

        def __exit__(self, *error):
            machine.stream = self._before

    facts = {"name": machine.model.name.encode(), "multiProcessorCount": 1}
    facts["sharedMemPerBlockOptin"] = machine.model.most_shared_bytes
    runtime = SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDevice=lambda: machine.current,
        getDeviceCount=lambda: len(machine.capacities),
        getDeviceProperties=lambda device: facts,
    )
    return SimpleNamespace(
        Device=_device_class(machine),
        Event=Event,
        Stream=Stream,
        runtime=runtime,
        driver=SimpleNamespace(ctxGetCurrent=lambda: int(machine.has_current_context)),
        nvrtc=SimpleNamespace(getVersion=lambda: (12, 0)),
        get_current_stream=lambda: Stream(machine.stream),
        get_elapsed_time=lambda start, stop: 1000 * (stop.time - start.time),
    )


def _modules(machine):
    cupy, cupyx, cupyx_scipy = map(ModuleType, ("cupy", "cupyx", "cupyx.scipy"))
    cupy.__version__, cupy.cuda = "14.3.0", _cuda(machine)
    cupy.fft, cupy.linalg = SimpleNamespace(), SimpleNamespace()
    for path in _FUNCTIONS:
        home, _, name = path.rpartition(".")
        setattr(getattr(cupy, home) if home else cupy, name, _function(machine, path))
    cupy.ndarray, cupy.asarray, cupy.asnumpy = ndarray, machine.upload, ndarray.get
    cupy.from_dlpack = lambda tensor: tensor.__dlpack__()
    cupy.RawModule = functools.partial(RawModule, machine)
    plans = SimpleNamespace(clear=int, get_curr_size=int, get_curr_memsize=int)
    cupy.fft.config = SimpleNamespace(get_plan_cache=lambda: plans)
    cupy.get_default_memory_pool = lambda: SimpleNamespace(
        free_bytes=int,
        get_limit=int,
        free_all_blocks=int,
        total_bytes=lambda: machine.peak[machine.current],
    )

    def transform(name, x, *, overwrite_x, **keywords):
        result = getattr(cupy.fft, name)(x, **keywords)
        if overwrite_x:  # only a hint, so nothing may be assumed of x afterwards
            x.array[...] = np.nan
        return result

    cupyx_scipy.fft = SimpleNamespace(
        **{name: functools.partial(transform, name) for name in ("fftn", "ifftn")}
    )
    return {"cupy": cupy, "cupyx": cupyx, "cupyx.scipy": cupyx_scipy}


@contextmanager
def emulated_gpus(*capacities, path="tuned", cache=None, has_cufinufft=True, **traits):
    """While it lasts, `import cupy` finds a machine with these GPUs, and `Machine`'s `traits`.

    `path` is the backend's. With "auto" its verdicts go to `cache`, or else to an empty folder.
    """
    machine = Machine(capacities or [1 << 32], **traits)
    modules = _modules(machine)
    modules["cufinufft"] = libraries.cufinufft(machine) if has_cufinufft else None
    before = {name: sys.modules.get(name) for name in modules}
    with tempfile.TemporaryDirectory() as empty:
        settings = {"CUPYRECON_GPU_PATH": path, "CUPY_CACHE_DIR": str(cache or empty)}
        sys.modules.update(modules)
        try:
            with mock.patch.dict(os.environ, settings):
                yield machine
        finally:
            for thread in threading.enumerate():
                if thread.name.startswith("cupyrecon-compile"):
                    thread.join()
            for name, module in before.items():
                sys.modules.pop(name) if module is None else sys.modules.update({name: module})
