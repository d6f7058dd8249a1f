"""cupy.RawModule: the real CUDA source, compiled for the host, with every launch checked."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import threading
from pathlib import Path

import numpy as np

from cupyrecon.backend.cuda.source import kernels_in
from tests.emulated.arrays import ndarray
from tests.emulated.errors import CUDADriverError

ORDERS = ("forwards", "backwards", "shuffled")
# How a machine's kernels are built: a header that follows host_device.h, and the compiler's flags.
BUILDS = {
    "plain": ("", ["-O2"]),
    "watched": ("watched.h", ["-O1", "-fsanitize=thread"]),
    "counted": ("counted.h", ["-O2"]),
    "bounded": ("", ["-O1", "-fsanitize=address", "--param=asan-stack=0"]),
}
_HERE = Path(__file__).parent
_BUILT = _HERE.parents[1] / "build" / "emulated"  # shared by the tests' processes
_USUAL_SHARED_BYTES = 48 << 10
_one_launch = threading.Lock()  # the fibres are global


def _compile(*arguments, source=None):
    environment = {"PATH": os.environ["PATH"]}
    run = subprocess.run(
        ["c++", *arguments], input=source, text=True, capture_output=True, env=environment
    )
    assert run.returncode == 0, run.stderr[:4000]
    return run.stdout


@functools.cache
def _compiled(code, options, build):
    """The library, and each kernel's parameters as (type, name), with macros expanded."""
    header, flags = BUILDS[build]
    headers = "".join((_HERE / name).read_text() for name in ("host_device.h", header) if name)
    source = headers + code + "".join(f"LAUNCHER({name})\n" for name in kernels_in(code))
    flags = [*(option.replace("--std", "-std") for option in options), *flags]
    # Fibres jump between stacks, which these two protections would take for an attack.
    flags += ["-fcf-protection=none", "-U_FORTIFY_SOURCE", "-fno-strict-aliasing", "-fPIC"]
    flags += ["-fno-semantic-interposition", "-x", "c++", "-"]
    library = _BUILT / f"{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:16]}.so"
    if not library.exists():
        _BUILT.mkdir(parents=True, exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
        _compile(*flags, "-c", "-o", f"{partial}.o", source=source)
        _compile("-shared", "-Wl,-Bsymbolic", f"{partial}.o", "-o", partial)
        Path(f"{partial}.o").unlink()
        partial.replace(library)
    expanded = _compile(*flags, "-E", "-P", "-D__launch_bounds__(...)=", source=code)
    signatures = {
        name: [tuple(p.replace("const ", "").split()) for p in parameters.split(",")]
        for name, parameters in re.findall(r'"C" __global__ void\s+(\w+)\(([^)]*)\)', expanded)
    }
    return ctypes.CDLL(str(library)), signatures


class RawModule:
    def __init__(self, machine, *, code, options):
        self.machine, self.options = machine, options
        self.code = code.replace(*machine.planted) if machine.planted else code

    def get_function(self, name):
        assert name in kernels_in(self.code)
        self.machine.make_context(self.machine.current)
        self.machine.modules.add((self.code, self.options))
        return RawKernel(self, name)


class RawKernel:
    def __init__(self, module, name):
        self.machine, self.module, self.name = module.machine, module, name
        self.loaded_on, self._most_shared = self.machine.current, _USUAL_SHARED_BYTES
        self.real = np.dtype(np.float64 if "-DDOUBLE_PRECISION" in module.options else np.float32)

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._most_shared

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size > self.machine.model.most_shared_bytes:
            raise CUDADriverError("CUDA_ERROR_INVALID_VALUE: more shared memory than a block has")
        self._most_shared = size

    def _value(self, argument, kind, has_parts):
        real, complex_type = self.real, np.promote_types(self.real, np.complex64)
        if not kind.endswith("*"):
            wanted = np.int64 if kind == "Index" else real.type
            return np.array(argument) if type(argument) is wanted else None
        dtypes = {
            "Complex*": [complex_type],
            "Index*": [np.int64],
            "Sums*": [real],
            "Byte*": [np.uint8],
            "double*": [np.float64],
            "Real*": [real, complex_type] if has_parts else [real],
            "Strided*": [real, complex_type],
            "Stored*": [real if "-DREAL_ENTRIES" in self.module.options else complex_type],
        }
        if not isinstance(argument, ndarray) or argument.dtype not in dtypes[kind]:
            return None
        array = self.machine.unwrap(argument)
        takes_strides = kind == "Strided*" and self.name in ("multiply", "along_two_axes")
        is_readable = array.flags.c_contiguous or takes_strides
        return np.array(array.ctypes.data, np.uint64) if is_readable else None

    def __call__(self, grid, block, arguments, *, shared_mem=0):
        machine, name, (blocks,), (threads,) = self.machine, self.name, grid, block
        assert self.loaded_on == machine.current, f"{name} was loaded on another device"
        assert 0 < blocks < 2**31
        assert 0 < threads <= 256, "past the kernels' launch bounds"
        assert threads % 32 == 0
        if shared_mem > self._most_shared:
            raise CUDADriverError("CUDA_ERROR_INVALID_VALUE: more shared memory than a block has")
        library, signatures = _compiled(self.module.code, self.module.options, machine.build)
        parameters, values = signatures[name], []
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
        sums = 2 * blocks * (1 if shared_mem else threads)
        for argument, (kind, label) in zip(arguments, parameters, strict=True):
            values.append(self._value(argument, kind, ("Index", "parts") in parameters))
            if values[-1] is None or (
                kind == "Sums*" and len(values) == 1 and argument.size != sums
            ):
                raise TypeError(f"{name}: {label} must be a contiguous {kind}, not {argument!r}")
        machine.note_launch(name, arguments)
        machine.shapes.add((name, self.module.options, threads, shared_mem))
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        launch = getattr(library, f"launch_{name}")
        launch.restype = ctypes.c_char_p
        with _one_launch:
            fault = launch(blocks, threads, shared_mem, ORDERS.index(machine.order), pointers)
        if machine.build == "counted":
            library.take_operations.restype = ctypes.c_uint64
            machine.operations += library.take_operations()
        if fault:
            raise CUDADriverError(f"{name}: {fault.decode()}")
