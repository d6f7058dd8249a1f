"""cupy.RawModule: the real CUDA source, compiled for the host, with every argument checked."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np

from tests.emulated.arrays import ndarray

_BUILT = Path(__file__).parents[2] / "build" / "emulated"  # shared by the tests' processes
_SANITISE = (
    ["-fsanitize=address", "-g", "-O1"]
    if "libasan" in os.environ.get("LD_PRELOAD", "")
    else ["-O2"]
)


@functools.cache
def _compiled(code, options):
    """The library, and each kernel's parameters as (type, name), with macros expanded."""
    launchers = "".join(
        f"LAUNCHER({name})\n" for name in re.findall(r"^KERNEL (\w+)\(", code, re.M)
    )
    source = Path(__file__).with_name("host_device.h").read_text() + code + launchers
    flags = [*(option.replace("--std", "-std") for option in options), *_SANITISE]
    compiler = ["c++", *flags, "-x", "c++", "-"]
    run = functools.partial(
        subprocess.run, input=source, text=True, check=True, env={"PATH": os.environ["PATH"]}
    )
    expanded = run([*compiler, "-E", "-P"], capture_output=True).stdout
    library = _BUILT / f"{hashlib.sha256(repr((expanded, flags)).encode()).hexdigest()[:16]}.so"
    if not library.exists():
        _BUILT.mkdir(parents=True, exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}")
        run([*compiler, "-shared", "-fPIC", "-o", partial])
        partial.replace(library)
    signatures = {
        name: [tuple(p.replace("const ", "").split()) for p in parameters.split(",")]
        for name, parameters in re.findall(r'extern "C"\s+void (\w+)\(([^)]*)\)', expanded)
    }
    return ctypes.CDLL(str(library)), signatures


class RawModule:
    def __init__(self, machine, *, code, options):
        self.machine, self.code, self.options = machine, code, options
        self.real = np.dtype(np.float64 if "-DDOUBLE_PRECISION" in options else np.float32)

    def get_function(self, name):
        return functools.partial(self._launch, name, self.machine.current)

    def _value(self, argument, kind, has_parts):
        complex_type = np.promote_types(self.real, np.complex64)
        if not kind.endswith("*"):
            wanted = np.int64 if kind == "Index" else self.real.type
            return np.array(argument) if type(argument) is wanted else None
        dtypes = {"Complex*": [complex_type], "Index*": [np.int64], "Sums*": [self.real]}
        dtypes["Real*"] = [self.real, complex_type] if has_parts else [self.real]
        if not isinstance(argument, ndarray) or argument.dtype not in dtypes[kind]:
            return None
        array = self.machine.unwrap(argument)
        return np.array(array.ctypes.data, np.uint64) if array.flags.c_contiguous else None

    def _launch(self, name, loaded_on, grid, block, arguments):
        assert loaded_on == self.machine.current, f"{name} was loaded on another device"
        assert 0 < grid[0] < 2**31
        assert 0 < block[0] <= 1024
        library, signatures = _compiled(self.code, self.options)
        parameters, values = signatures[name], []
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
        for argument, (kind, label) in zip(arguments, parameters, strict=True):
            values.append(self._value(argument, kind, ("Index", "parts") in parameters))
            if values[-1] is None or (kind == "Sums*" and argument.size != 2 * grid[0] * block[0]):
                raise TypeError(f"{name}: {label} must be a contiguous {kind}, not {argument!r}")
        self.machine.note_launch(name, [a for a in arguments if isinstance(a, ndarray)])
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        getattr(library, f"launch_{name}")(grid[0], block[0], pointers)
