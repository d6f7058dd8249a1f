"""NVIDIA's run-time compiler, called as CuPy calls it, but with no GPU."""

import ctypes
import functools
import importlib.util
import itertools
import os
import re
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cupyrecon.backend.cuda.source import compile_options, unit_source, units

ARCHITECTURES = (60, 70, 80, 90, 120)
_OPTIONS = {
    "tuned/convolution": ("COUPLED",),
    "tuned/shrinkage": ("REAL_ENTRIES", "PRECISE", "GRAM_IN_GLOBAL"),
}


@dataclass(frozen=True)
class Kernel:
    registers: int
    spilled_bytes: int
    ptx: str


@dataclass(frozen=True)
class Compiled:
    log: str
    kernels: dict[str, Kernel]
    seconds: float  # of processor time


@functools.cache
def library():
    """None if it is not installed."""
    os.environ["CUDA_CACHE_DISABLE"] = "1"  # with a driver, NVRTC would keep a cache of its own
    spec = importlib.util.find_spec("nvidia")
    for folder in spec.submodule_search_locations if spec else ():
        for path in Path(folder).glob("cuda_nvrtc/lib/libnvrtc.so.12"):
            for builtins in path.parent.glob("libnvrtc-builtins.so.*"):
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(path))
    return None


def builds(real):
    """Every (unit, flags) that the backend can ask for in this precision."""
    for unit in units():
        has_sums = bool(re.search(r"^KERNEL \w+\(Sums\*", unit_source(unit), re.M))
        options = _OPTIONS.get(unit, ("SUM_IN_BLOCKS",) * (has_sums and "tuned/" not in unit))
        options = [flag for flag in options if flag != "PRECISE" or real == np.float32]
        for count in range(len(options) + 1):
            yield from ((unit, flags) for flags in itertools.combinations(options, count))


def compile_source(source, real, architecture, flags=()):
    nvrtc, program, size = library(), ctypes.c_void_p(), ctypes.c_size_t()
    options = [*compile_options(np.dtype(real), flags), f"-arch=sm_{architecture}"]
    options += ["-ftz=true", "--device-as-default-execution-space", "--ptxas-options=-v"]
    began = time.process_time()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernels.cu", 0, None, None)
    status = nvrtc.nvrtcCompileProgram(
        program, len(options), (ctypes.c_char_p * len(options))(*map(str.encode, options))
    )
    seconds = time.process_time() - began

    def fetch(what):
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        getattr(nvrtc, f"nvrtcGet{what}")(program, text := ctypes.create_string_buffer(size.value))
        return text.value.decode()

    log = fetch("ProgramLog")
    assert status == 0, log
    bodies = {body.partition("(")[0]: body for body in fetch("PTX").split(".entry ")[1:]}
    pattern = r"entry function '(\w+)'.*?(\d+) bytes spill st.*?(\d+) bytes spill lo.*?Used (\d+)"
    kernels = {
        name: Kernel(int(registers), int(stores) + int(loads), bodies[name])
        for name, stores, loads, registers in re.findall(pattern, log, re.S)
    }
    return Compiled(log, kernels, seconds)
