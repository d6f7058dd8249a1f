"""One GPU: starting it, making it current, and its kernels. Nothing here touches another GPU."""

import functools
import re
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from cupyrecon.backend.cuda.source import compile_options, unit_of, unit_source
from cupyrecon.backend.nvml import GpuReading, read_gpu
from cupyrecon.errors import BackendError

USUAL_SHARED_BYTES = 48 << 10  # a block may have more only by asking, and not on a P100
INSTALL_HINT = (
    'In a clone of cupyrecon, run pip install ".[cuda12]", or ".[cuda13]" for a CUDA 13'
    " driver and a GPU newer than the V100"
)
# cuFFT, cuSOLVER, cuBLAS, the runtime and the driver each have their own exception.
_FAILED_ALLOCATION = re.compile("ALLOC_FAILED|cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY")
_TAKEN = re.compile("cudaErrorDevicesUnavailable|CUDA_ERROR_DEVICE_UNAVAILABLE")
_FAULT = re.compile(
    r"(cudaError|CUDA_ERROR_)(ECC|Illegal|Launch_?Fail|NvLink|No_?Device|Unknown)", re.IGNORECASE
)
_LEAST_CUPY = (14, 3)  # before it, two streams share the work area of one FFT plan


def import_cupy() -> Any:
    try:
        import cupy
    except Exception as error:  # a broken install raises all sorts
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise BackendError(f"CuPy is not installed. {INSTALL_HINT}") from error
        hint = "Set CUPY_CACHE_DIR to a writable folder" if isinstance(error, OSError) else ""
        raise BackendError(f"CuPy does not load: {error}. {hint or INSTALL_HINT}") from error
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < _LEAST_CUPY:
        raise BackendError(f"CuPy {cupy.__version__} is too old: 14.3 is needed. {INSTALL_HINT}")
    return cupy


def tells_of_a_fault(error: Exception) -> bool:
    """For a GPU that does not start: whether it is broken, and not just busy or not set up."""
    return bool(_FAULT.search(str(error)))


def is_failed_allocation(error: Exception) -> bool:
    return isinstance(error, MemoryError) or bool(_FAILED_ALLOCATION.search(str(error)))


def device_count(cupy: Any) -> int:
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise BackendError(f"CUDA finds no GPU: {error}") from error
    if not count:
        raise BackendError("CUDA finds no GPU")
    return count


class Device:
    """Making one asks only for facts, which take no context on the GPU."""

    def __init__(self, cupy: Any, number: int) -> None:
        self.cupy, self.number = cupy, number
        facts = cupy.cuda.runtime.getDeviceProperties(number)
        self.model: str = facts["name"].decode()
        self.multiprocessors: int = facts["multiProcessorCount"]
        self.most_shared_bytes: int = max(USUAL_SHARED_BYTES, facts["sharedMemPerBlockOptin"])
        self._modules: dict[tuple[Any, ...], Any] = {}
        self._compiling: dict[tuple[Any, ...], threading.Lock] = defaultdict(threading.Lock)
        self._kernels: dict[tuple[Any, ...], Any] = {}
        self._of_thread = threading.local()

    @contextmanager
    def current(self) -> Iterator[None]:
        """Afterwards the thread goes back to its earlier GPU only if it was really using one.

        CuPy's own `with Device` always goes back, which starts GPU 0, or fails if that is taken.
        """
        cuda = self.cupy.cuda
        earlier = cuda.runtime.getDevice() if cuda.driver.ctxGetCurrent() else self.number
        cuda.Device(self.number).use()
        try:
            yield
        finally:
            if earlier != self.number:
                cuda.Device(earlier).use()

    def stream_of_thread(self) -> Any:
        """It is kept, since CuPy caches memory and FFT plans by stream. Ask while `current`."""
        if not hasattr(self._of_thread, "stream"):
            self._of_thread.stream = self.cupy.cuda.Stream()
        return self._of_thread.stream

    def reading(self) -> GpuReading:
        return read_gpu(self.number, self.cupy.cuda.Device(self.number).pci_bus_id)

    def unclaimed_bytes(self) -> int:
        """What is free outside CuPy's pool."""
        with self.current():
            return int(self.cupy.cuda.Device(self.number).mem_info[0])

    def free_before_starting(self) -> int:
        """NVML answers without making a context, which would take memory on every GPU."""
        if (free := self.reading().free_bytes) is not None:
            return free
        with suppress(self.cupy.cuda.runtime.CUDARuntimeError):  # it is taken, or full
            return self.unclaimed_bytes()
        return 0

    def start(self) -> None:
        """Make a context, and compile a small kernel that both paths use."""
        try:
            with self.current():
                self.kernel("haar_bands", np.dtype(np.float32))
        except Exception as error:
            if _TAKEN.search(str(error)):
                cause = "another process holds it, in exclusive mode"
            elif is_failed_allocation(error):
                cause = "other processes have taken its memory"
            else:  # a missing library, or a GPU that this CUDA has dropped
                raise BackendError(f"CUDA does not start: {error}. {INSTALL_HINT}") from error
            raise BackendError(f"cuda:{self.number} is busy: {cause}") from error

    def kernel(self, name: str, real: np.dtype[Any], flags: tuple[str, ...] = ()) -> Any:
        """Its unit is compiled, or read from CuPy's cache, on first use. Any thread may ask."""
        if (name, real, flags) not in self._kernels:
            build = (unit_of(name), real, flags)
            with self._compiling[build]:
                if build not in self._modules:
                    self._modules[build] = self.cupy.RawModule(
                        code=unit_source(unit_of(name)), options=compile_options(real, flags)
                    )
                self._kernels[name, real, flags] = self._modules[build].get_function(name)
        return self._kernels[name, real, flags]


@functools.cache
def _device(cupy: Any, number: int) -> Device:
    return Device(cupy, number)


def open_device(number: int | None) -> Device:
    """CUDA device `number`; by default the usable one with most free memory."""
    cupy = import_cupy()
    count = device_count(cupy)
    if number is not None and not 0 <= number < count:
        raise BackendError(f"there is no GPU cuda:{number}; CUDA sees {count}")
    devices = [_device(cupy, n) for n in (range(count) if number is None else [number])]
    if len(devices) > 1:
        devices.sort(key=Device.free_before_starting, reverse=True)
    refusals: dict[str, BackendError] = {}
    for device in devices:
        try:
            device.start()
        except BackendError as error:
            refusals[str(error)] = error
        else:
            return device
    raise BackendError("; ".join(refusals)) from next(iter(refusals.values()))
