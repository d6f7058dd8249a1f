"""The CUDA backend: CuPy, and the sources in kernels/ compiled by NVRTC."""

import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from cupyrecon.backend.cuda_source import compile_options, cuda_source
from cupyrecon.backend.launched import KernelBackend
from cupyrecon.backend.nvml import GpuReading, read_gpu
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.errors import BackendError

THREADS_PER_BLOCK = 256
MOST_BLOCKS = 1024  # fills the largest GPUs; past it, each thread takes several elements
MOST_WORK_BYTES = 1 << 30
INSTALL_HINT = (
    'Install it with pip install "cupyrecon[cuda12]", or "cupyrecon[cuda13]" for a CUDA 13'
    " driver and a GPU newer than the V100"
)


def _import_cupy() -> Any:
    try:
        import cupy
    except Exception as error:  # a broken install raises all sorts
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise BackendError(f"CuPy is not installed. {INSTALL_HINT}") from error
        hint = "Set CUPY_CACHE_DIR to a writable folder" if isinstance(error, OSError) else ""
        raise BackendError(f"CuPy does not load: {error}. {hint or INSTALL_HINT}") from error
    return cupy


@functools.cache
def _kernel(cupy: Any, device: int, real: np.dtype[Any], name: str) -> Any:
    return _module(cupy, real).get_function(name)


@functools.cache
def _module(cupy: Any, real: np.dtype[Any]) -> Any:
    return cupy.RawModule(code=cuda_source(), options=compile_options(real))


def _blocks(items: int) -> int:
    return max(1, min(MOST_BLOCKS, -(-items // THREADS_PER_BLOCK)))


class CudaBackend(KernelBackend):
    name = "cuda"

    def __init__(self, device: int | None = None) -> None:
        """On CUDA device `device`; by default the visible one with most free memory."""
        self.xp = _import_cupy()
        try:
            count = self.xp.cuda.runtime.getDeviceCount()
        except self.xp.cuda.runtime.CUDARuntimeError as error:
            raise BackendError(f"CUDA finds no GPU: {error}") from error
        if not 0 <= (device or 0) < count:
            raise BackendError(f"there is no GPU cuda:{device or 0}; CUDA sees {count}")
        try:
            self.device = max(range(count), key=self._free_on) if device is None else device
            with self.active():
                _kernel(self.xp, self.device, np.dtype(np.float32), "extrapolate")
            self.work_bytes = min(MOST_WORK_BYTES, self.free_memory() // 8)
        except Exception as error:  # a missing library, or a GPU that this CUDA has dropped
            raise BackendError(f"CUDA does not start: {error}. {INSTALL_HINT}") from error

    def _free_on(self, device: int) -> int:
        # NVML answers without making a context, which would take memory on every GPU.
        free = self.reading(device).free_bytes
        return int(self.xp.cuda.Device(device).mem_info[0] if free is None else free)

    def on_each_device(self) -> list["CudaBackend"]:
        return [CudaBackend(device) for device in range(self.xp.cuda.runtime.getDeviceCount())]

    def reading(self, device: int | None = None) -> GpuReading:
        device = self.device if device is None else device
        return read_gpu(device, self.xp.cuda.Device(device).pci_bus_id)

    def describe(self) -> str:
        model = self.xp.cuda.runtime.getDeviceProperties(self.device)["name"].decode()
        return f"cuda:{self.device} ({model})"

    def active(self) -> AbstractContextManager[object]:
        device: AbstractContextManager[object] = self.xp.cuda.Device(self.device)
        return device

    def free_memory(self) -> int:
        with self.active():
            pool = self.xp.get_default_memory_pool()
            free = int(self.xp.cuda.Device(self.device).mem_info[0] + pool.free_bytes())
            return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def pool_bytes(self) -> int:
        """What CuPy's pool holds on this device: the most that has been in use since `release`."""
        with self.active():
            return int(self.xp.get_default_memory_pool().total_bytes())

    def release(self) -> None:
        with self.active():
            self.xp.fft.config.get_plan_cache().clear()
            self.xp.get_default_memory_pool().free_all_blocks()

    def synchronise(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def to_host(self, array: Array) -> HostArray:
        on_host: HostArray = self.xp.asnumpy(array)
        return on_host

    def fft(self, x: Array, axes: Shape, *, inverse: bool = False) -> Array:
        from cupyx.scipy import fft

        transform, norm = (fft.ifftn, "forward") if inverse else (fft.fftn, "backward")
        return self.to_device(transform(x, axes=axes, norm=norm, overwrite_x=True))

    def run(self, kernel: str, real: np.dtype[Any], items: int, arguments: Sequence[Any]) -> None:
        function = _kernel(self.xp, self.device, real, kernel)
        function((_blocks(items),), (THREADS_PER_BLOCK,), tuple(arguments))

    def partial_sums(self, items: int) -> int:
        return _blocks(items) * THREADS_PER_BLOCK
