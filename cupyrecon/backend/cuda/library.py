"""The library path: cuFFT, cuSOLVER, cuBLAS, and kernels in which no thread waits for another."""

import math
import re
import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.cuda.device import USUAL_SHARED_BYTES, is_failed_allocation, open_device
from cupyrecon.backend.gridding import Gridding
from cupyrecon.backend.launched import KernelBackend
from cupyrecon.backend.nvml import GpuReading
from cupyrecon.backend.reference import NumpyBackend
from cupyrecon.backend.terms import Array, HostArray, Shape

WARP, THREADS_PER_BLOCK = 32, 256
MOST_BLOCKS = 1024  # fills the largest GPUs; past it, each thread takes several elements
MOST_WORK_BYTES = 1 << 30
HANDLE_BYTES = 64 << 20  # cuBLAS and cuSOLVER each keep up to half of this, outside CuPy's pool
_PER_THREAD_STREAM = 2  # the handle that stands for each thread's own default stream
# A batched eigensolver takes this many elements for each matrix, however small. Even in the most
# work space that keeps a batch under 300,000, and its 32-bit sizes overflow near two million.
_EIGENSOLVER_ELEMENTS = 1100
# What the libraries say when there is no room for a handle or a plan. They mean other things too.
_MAYBE_MEMORY = re.compile("(CUFFT|CUSOLVER_STATUS)_INTERNAL_ERROR|_STATUS_NOT_INITIALIZED")
NO_PLAN = "Error creating plan"  # cuFINUFFT's, whatever the cause. It allocates outside the pool


def whole_warps(threads: int) -> int:
    return WARP * math.ceil(threads / WARP)


def blocks_for(items: int) -> int:
    return max(1, min(MOST_BLOCKS, -(-items // THREADS_PER_BLOCK)))


class LibraryBackend(KernelBackend):
    name = "cuda"
    device: int

    def __init__(self, device: int | None = None) -> None:
        self.gpu = open_device(device)
        self.xp, self.device = self.gpu.cupy, self.gpu.number
        self.work_bytes = min(MOST_WORK_BYTES, self.free_memory() // 8)
        self.kept_tables: dict[Hashable, tuple[Array, ...]] = {}  # small, and the same for any scan

    def reading(self) -> GpuReading:
        return self.gpu.reading()

    def describe(self) -> str:
        return f"cuda:{self.device} ({self.gpu.model})"

    def active(self) -> AbstractContextManager[object]:
        return self.gpu.current()

    def free_memory(self) -> int:
        with self.active():
            pool = self.xp.get_default_memory_pool()
            free = self.gpu.unclaimed_bytes() + int(pool.free_bytes())
            return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def library_bytes(self, transformed: Shape, dtype: DTypeLike) -> int:
        # A plan's work area is as large as its data, and for an awkward length four times that.
        return HANDLE_BYTES + 4 * math.prod(transformed) * np.dtype(dtype).itemsize

    def eigensolver_elements(self, order: int) -> int:
        return _EIGENSOLVER_ELEMENTS + 4 * order**2

    def is_out_of_memory(self, error: Exception) -> bool:
        """How much a plan of cuFINUFFT's wanted is unknown, so its failure is always retried."""
        return self.is_short_of_memory(error) or (NO_PLAN in str(error) and not self.fault())

    def is_short_of_memory(self, error: Exception) -> bool:
        """Whether the error says so; or may mean that, and little is free."""
        if is_failed_allocation(error):
            return True
        may_be = _MAYBE_MEMORY.search(str(error)) or NO_PLAN in str(error)
        return bool(may_be) and not self.fault() and self.gpu.unclaimed_bytes() < 4 * HANDLE_BYTES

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

    def current_stream(self) -> Hashable:
        handle = self.xp.cuda.get_current_stream().ptr
        return handle, handle == _PER_THREAD_STREAM and threading.get_ident()

    @contextmanager
    def own_stream(self) -> Iterator[None]:
        with self.active(), self.gpu.stream_of_thread():
            yield
            self.synchronise()

    def fault(self) -> str | None:
        try:
            with self.active():
                self.synchronise()
        except RuntimeError as error:  # every call repeats it
            return str(error)
        return None

    def to_host(self, array: Array) -> HostArray:
        on_host: HostArray = self.xp.asnumpy(array)
        return on_host

    def fft(self, x: Array, axes: Shape, *, inverse: bool = False) -> Array:
        from cupyx.scipy import fft

        plans = self.xp.fft.config.get_plan_cache()
        if plans.get_curr_size() > 2 and plans.get_curr_memsize() > self.work_bytes:
            plans.clear()  # each holds a work area, and up to 16 would be kept
        transform, norm = (fft.ifftn, "forward") if inverse else (fft.fftn, "backward")
        return self.to_device(transform(x, axes=axes, norm=norm, overwrite_x=True))

    def gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> Gridding:
        return NumpyBackend().gridding(series, dtype, coils, samples)

    def run_blocks(
        self,
        kernel: str,
        real: np.dtype[Any],
        arguments: Sequence[Any],
        blocks: int,
        threads: int = THREADS_PER_BLOCK,
        shared_bytes: int = 0,
        flags: tuple[str, ...] = (),
    ) -> None:
        """Launch `kernel`, built with these `flags` defined, on `typed_arguments`."""
        function = self.gpu.kernel(kernel, real, flags)
        if shared_bytes > USUAL_SHARED_BYTES:
            function.max_dynamic_shared_size_bytes = self.gpu.most_shared_bytes
        function((blocks,), (threads,), tuple(arguments), shared_mem=shared_bytes)

    def run(self, kernel: str, real: np.dtype[Any], items: int, arguments: Sequence[Any]) -> None:
        self.run_blocks(kernel, real, arguments, blocks_for(items))

    def partial_sums(self, items: int) -> int:
        return blocks_for(items) * THREADS_PER_BLOCK
