"""Loading the compiled kernels, and running one on several threads."""

import ctypes
import functools
import itertools
import math
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import BackendError

_INSTRUCTION_SETS = ("baseline", "avx2", "avx512")  # each needs those before it
_ALIGNMENT = 64  # bytes
_CANCELLED = 1 << 62
_CLAIMED = ctypes.c_int64 * 16  # `Shares::Claimed`, in kernels/cpu/platform.h
_own = threading.local()  # a helper keeps its share of the tasks from launch to launch
_C_TYPES: dict[type, Any] = {
    np.int64: ctypes.c_int64,
    np.float32: ctypes.c_float,
    np.float64: ctypes.c_double,
}


def aligned_zeros(shape: Shape, dtype: np.dtype[Any]) -> HostArray:
    """For an array that a kernel reads as SIMD vectors."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _library_file(instructions: str, real: np.dtype[Any]) -> Traversable:
    precision = "single" if real == np.float32 else "double"
    if (instructions, precision) == ("avx512", "double"):  # which is not built
        instructions = "avx2"
    return files("cupyrecon.backend") / "compiled" / f"libkernels_{instructions}_{precision}.so"


@functools.cache
def load_library(instructions: str, real: np.dtype[Any]) -> ctypes.CDLL:
    path = _library_file(instructions, real)
    if not path.is_file():
        raise BackendError(
            "the compiled kernels are missing, as no C++ compiler was found at install time."
            " Install GCC or Clang, then install cupyrecon again"
        )
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise BackendError(f"the compiled kernels do not load here: {error}") from error


def best_instructions() -> str:
    """The widest build that this processor runs. Cluster nodes may share one install."""
    single = np.dtype(np.float32)
    usable = _INSTRUCTION_SETS[: 1 + load_library("baseline", single).instruction_level()]
    return [name for name in usable if _library_file(name, single).is_file()][-1]


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a fork does not inherit threads."""
    numbers = itertools.count(1)
    return ThreadPoolExecutor(threads, "cupyrecon", lambda: setattr(_own, "share", next(numbers)))


def run_kernel(
    library: ctypes.CDLL, kernel: str, arguments: Sequence[Any], threads: int, *, brief: bool
) -> None:
    """Call `kernel` on `threads` threads, which share out its tasks.

    In a `brief` launch this thread works too. Otherwise it only waits, and so hears Ctrl-C.
    Helpers stay awake for a while after a brief one, so they count themselves off as they finish.
    """
    values = [
        ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else _C_TYPES[type(a)](a)
        for a in arguments
    ]
    claimed, finished = (_CLAIMED * threads)(), ctypes.c_int64(0)
    function, count = getattr(library, kernel), threads - brief

    def work() -> None:
        library.join_launch(claimed, threads, getattr(_own, "share", 0))
        function(*values)

    def help_out() -> None:
        try:
            work()
        finally:
            library.leave_launch(ctypes.byref(finished))

    helpers = []
    try:
        for _ in range(count):
            helpers.append(_pool(count, os.getpid()).submit(help_out if brief else work))
        if not brief:
            for helper in helpers:
                helper.result()
        else:
            work()
            begun = sum(not helper.cancel() for helper in helpers)
            while begun and not library.have_finished(ctypes.byref(finished), begun):
                pass
    except BaseException:
        for share in claimed:
            share[0] = _CANCELLED
        wait(helpers)  # the arrays must outlive the threads that write to them
        raise
