"""What the two backends that run on the host share."""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from numpy.typing import DTypeLike

from cupyrecon.backend.algebra import T
from cupyrecon.backend.base import Backend
from cupyrecon.backend.gridding import HostGridding
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, Shape
from cupyrecon.resources import available_memory, in_threads, usable_threads

_CHUNKS_AT_ONCE = 4  # each takes its own work space


def trim_heap() -> None:
    """Give freed memory back to the system. Otherwise glibc keeps much of a process's peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@functools.cache
def _keep_scratch_in_heap() -> None:
    """glibc gives a freed block back to the system unless it has seen a larger one freed, of up to
    32 MiB. An iteration's scratch arrays would then be mapped and zeroed anew each time."""
    if sys.platform == "linux":
        library = ctypes.CDLL(None)
        library.malloc.restype = ctypes.c_void_p
        library.free(ctypes.c_void_p(library.malloc(ctypes.c_size_t((32 << 20) - (1 << 16)))))


class _OneBlasThread:
    """BLAS threads spin after each call, and would take the cores from the kernels and FFTs.

    The limit is the whole process's, so it lasts until the last thread has left.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._modules = threading.Lock(), 0, 0
        self._libraries: list[Any] = []
        self._own_counts: dict[str, int] = {}  # of threads, by the file of each library held to one

    def __enter__(self) -> None:
        with self._lock:
            # Looking for libraries takes milliseconds, and only an import brings a new one.
            if len(sys.modules) != self._modules:
                from threadpoolctl import ThreadpoolController

                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                self._modules = len(sys.modules)
            for library in self._libraries:
                self._own_counts.setdefault(library.filepath, library.get_num_threads())
                library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            for library in () if self._users else self._libraries:
                library.set_num_threads(self._own_counts.pop(library.filepath))


_ONE_BLAS_THREAD = _OneBlasThread()


class HostBackend(Backend):
    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_threads()
        _keep_scratch_in_heap()

    def active(self) -> AbstractContextManager[object]:
        return _ONE_BLAS_THREAD

    def to_device(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        return super().to_device(on_host(array), dtype)

    def map_chunks(self, work: Callable[[slice], T], count: int, item_bytes: int) -> list[T]:
        chunks = list(self.chunks(count, item_bytes))
        return in_threads(
            lambda index: work(chunks[index]), len(chunks), min(self.threads, _CHUNKS_AT_ONCE)
        )

    def free_memory(self) -> int:
        return available_memory()

    def synchronise(self) -> None:
        """Host work is done when its call returns."""

    def release(self) -> None:
        """NumPy caches none."""

    def gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> HostGridding:
        return HostGridding(self, series[1:], dtype, series[0], self.threads)

    def fft(self, x: Array, axes: Shape, *, inverse: bool = False) -> Array:
        import scipy.fft

        transform, norm = (scipy.fft.ifftn, "forward") if inverse else (scipy.fft.fftn, "backward")
        return self.to_device(
            transform(x, axes=axes, norm=norm, overwrite_x=True, workers=self.threads)
        )
