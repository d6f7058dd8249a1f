"""The state of an emulated node: its GPUs, their contexts and memory, and a log of their work."""

import threading
import weakref
from collections import Counter
from dataclasses import dataclass

import numpy as np

from tests.emulated.arrays import ndarray
from tests.emulated.compiled_by_cupy import kernels_for
from tests.emulated.errors import CUDARuntimeError, OutOfMemoryError

_SECONDS_A_CALL, _BYTES_A_SECOND = 1e-5, 1e12  # of the clock that events read
_VIEWS = ("broadcast_to", "flip", "moveaxis")


@dataclass(frozen=True)
class Model:
    name: str
    most_shared_bytes: int  # for one block


P100, V100 = Model("emulated", 48 << 10), Model("emulated V100", 96 << 10)


class Machine:
    """Devices with `capacities` bytes each. Each thread has a current device, at first 0."""

    def __init__(self, capacities, model=P100, build="plain", order="backwards", planted=None):
        self.capacities, self.used = list(capacities), [0] * len(capacities)
        self.model, self.build, self.order = model, build, order
        self.planted = planted  # (text, what replaces it) in the kernels' source
        self.taken_by_others = 0  # memory that vanishes after a job has asked what is free
        self.exclusive = set()  # devices that another process holds
        self.slow = set()  # calls that take the clock a whole second
        self.contexts, self.handles, self.clock = set(), set(), 0.0
        self.modules, self.compiled_by_cupy, self.shapes = set(), set(), set()
        self.is_stopped = False  # as after an illegal address
        self.cause = "cudaErrorIllegalAddress: an illegal memory access was encountered"
        self.stops_at = None  # the name of a call that does that
        self._counted, self._thread = set(), threading.local()
        self.reset()

    def reset(self):
        self.uploads, self.downloads, self.syncs = [], [], 0
        self.launches, self.bytes_moved, self.peak = Counter(), 0, list(self.used)
        self.operations, self.largest_batch, self.streams_used = 0, 0, set()

    @property
    def current(self):
        return getattr(self._thread, "device", 0)

    @property
    def stream(self):
        return getattr(self._thread, "stream", 0)

    @stream.setter
    def stream(self, handle):
        self._thread.stream = handle

    @property
    def has_current_context(self):
        return getattr(self._thread, "is_bound", False)

    def make_context(self, device):
        if device in self.exclusive:
            raise CUDARuntimeError(
                "cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy or unavailable"
            )
        self.contexts.add(device)
        self._thread.is_bound = True

    def set_device(self, device):
        self.make_context(device)
        self._thread.device = device

    def room(self, device):
        return self.capacities[device] - self.taken_by_others - self.used[device]

    def claim(self, device, size):
        self.used[device] += size
        self.peak[device] = max(self.peak[device], self.used[device])

    def _free(self, key, device, size):
        self._counted.discard(key)
        self.used[device] -= size

    def wrap(self, value, device=None):
        if isinstance(value, tuple):
            return tuple(map(self.wrap, value))
        if value is None:
            return None
        if device is None:
            self.make_context(device := self.current)
        owner = array = np.asarray(value)
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if id(owner) not in self._counted:
            if owner.nbytes > self.room(device):
                raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes} bytes")
            self._counted.add(id(owner))
            self.claim(device, owner.nbytes)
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
        self.require_running()
        self.is_stopped = name == self.stops_at
        size = sum(array.nbytes for array in arrays if isinstance(array, ndarray))
        self.launches[name] += 1
        self.streams_used.add(self.stream)
        self.bytes_moved += size
        self.clock += _SECONDS_A_CALL + size / _BYTES_A_SECOND + (name in self.slow)

    def note_copy(self, source, target):
        self.compiled_by_cupy |= kernels_for("copy", [source], {}, target)

    def compute(self, name, function, arguments, keywords):
        if name == "matmul" and not all(isinstance(a, ndarray) for a in arguments):
            raise TypeError("matmul needs device arrays")
        plain = [*map(self.unwrap, arguments)]
        value = function(*plain, **{k: self.unwrap(v) for k, v in keywords.items()})
        result = self.wrap(value)
        if name in ("empty", "empty_like"):  # so that reading it before writing shows
            poisons = {"f": np.nan, "c": np.nan, "u": 255}
            result.array[...] = poisons.get(result.dtype.kind, -(2**40))
        elif name not in _VIEWS:
            results = result if isinstance(result, tuple) else [result]
            self.note_launch(name, [*arguments, *results])
            self.compiled_by_cupy |= kernels_for(
                name, plain, keywords, getattr(results[0], "array", None)
            )
        return result

    def upload(self, array, dtype=None, order="K"):
        if isinstance(array, ndarray):
            converted = np.asarray(self.unwrap(array), dtype, order)
            if converted is not array.array:
                self.note_copy(array.array, converted)
            return self.wrap(converted)
        uploaded = self.wrap(np.array(array, dtype, order=order))
        self.uploads.append(uploaded.nbytes)
        return uploaded

    def require_running(self):
        if self.is_stopped:
            raise CUDARuntimeError(self.cause)

    def synchronize(self):
        self.require_running()
        self.syncs += 1
