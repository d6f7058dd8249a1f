"""Loading the compiled kernels, and running one on several threads."""

import ctypes
import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from importlib.resources import files
from typing import Any

import numpy as np

from cupyrecon.errors import BackendError

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")  # a processor that runs one runs those before it
_CANCELLED = 1 << 62
_C_TYPES: dict[type, Any] = {
    np.int64: ctypes.c_int64,
    np.float32: ctypes.c_float,
    np.float64: ctypes.c_double,
}


@functools.cache
def load_library(instructions: str, real: np.dtype[Any]) -> ctypes.CDLL:
    if instructions == "avx512" and real != np.float32:  # which is not built
        instructions = "avx2"
    name = f"libkernels_{instructions}_{'single' if real == np.float32 else 'double'}.so"
    path = files("cupyrecon.backend") / "compiled" / name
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
    """The widest instruction set that this processor runs. Cluster nodes may share one install."""
    level: int = load_library("baseline", np.dtype(np.float32)).instruction_level()
    return INSTRUCTION_SETS[level]


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a fork does not inherit threads."""
    return ThreadPoolExecutor(threads, "cupyrecon")


def run_kernel(
    library: ctypes.CDLL, kernel: str, arguments: Sequence[Any], threads: int, *, brief: bool
) -> None:
    """Call `kernel` on `threads` threads, which share its tasks through one counter.

    In a `brief` launch this thread works too. Otherwise it only waits, and so hears Ctrl-C.
    """
    values = [
        ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else _C_TYPES[type(a)](a)
        for a in arguments
    ]
    counter = ctypes.c_int64(0)
    function = getattr(library, kernel)

    def work() -> None:
        library.join_launch(ctypes.byref(counter))
        function(*values)

    helpers = []
    try:
        for _ in range(threads - brief):
            helpers.append(_pool(threads, os.getpid()).submit(work))
        if brief:
            work()
        for helper in helpers:
            helper.result()
    except BaseException:
        counter.value = _CANCELLED
        wait(helpers)  # the arrays must outlive the threads that write to them
        raise
