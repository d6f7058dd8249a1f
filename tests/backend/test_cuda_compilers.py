"""NVIDIA's real compilers on the kernels. Neither needs a GPU."""

import ctypes
import functools
import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest

from cupyrecon.backend.cuda_source import compile_options, cuda_source
from tests.helpers import tool

KERNELS = Path(__file__).parents[2] / "kernels"
ARCHITECTURES = (60, 70, 80, 90, 120)


@functools.cache
def nvrtc():
    spec = importlib.util.find_spec("nvidia")
    for folder in spec.submodule_search_locations if spec else ():
        for library in Path(folder).glob("cuda_nvrtc/lib/libnvrtc.so.12"):
            for builtins in library.parent.glob("libnvrtc-builtins.so.*"):
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(library))
    pytest.skip("nvidia-cuda-nvrtc-cu12 is not installed")


def compile_with_nvrtc(source, real, architecture):
    """The log and the PTX, under the backend's options and those that CuPy adds."""
    library, program, size = nvrtc(), ctypes.c_void_p(), ctypes.c_size_t()
    options = [
        *compile_options(np.dtype(real)),
        "-ftz=true",
        "--device-as-default-execution-space",
        f"-arch=sm_{architecture}",
    ]
    options += ["--ptxas-options=-v"]
    library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernels.cu", 0, None, None)
    status = library.nvrtcCompileProgram(
        program, len(options), (ctypes.c_char_p * len(options))(*map(str.encode, options))
    )

    def fetch(what):
        getattr(library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        getattr(library, f"nvrtcGet{what}")(
            program, text := ctypes.create_string_buffer(size.value)
        )
        return text.value.decode()

    assert status == 0, fetch("ProgramLog")
    return fetch("ProgramLog"), fetch("PTX")


def double_instructions(ptx):
    return re.findall(r"^\s*\w+(?:\.\w+)*\.f64\b.*", ptx, re.M)


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_nvrtc_compiles_every_kernel_without_warnings_or_spills(
    architecture, real, record_property
):
    log, ptx = compile_with_nvrtc(cuda_source(), real, architecture)
    notice = "nvrtc: warning: architectures prior to"  # said of old GPUs, whatever the source
    assert "warning" not in log.lower().replace(notice, "")
    pattern = r"entry function '(\w+)'.*?(\d+) bytes spill st.*?(\d+) bytes spill lo.*?Used (\d+)"
    usage = {name: tuple(map(int, counts)) for name, *counts in re.findall(pattern, log, re.S)}
    record_property("spill stores, spill loads and registers", usage)
    print(
        f"sm_{architecture} {real.__name__} registers:",
        {name: n for name, (_, _, n) in usage.items()},
    )
    declared = {
        n
        for header in KERNELS.glob("*.h")
        for n in re.findall(r"^KERNEL (\w+)", header.read_text(), re.M)
    }
    assert usage.keys() == declared
    assert not any(stores or loads for stores, loads, _ in usage.values())
    assert bool(double_instructions(ptx)) == (real is np.float64)


def test_a_stray_double_constant_would_be_seen():
    planted = cuda_source().replace("Real(0.5) * seen", "Real(0.3 * step) * seen")
    assert double_instructions(compile_with_nvrtc(planted, np.float32, 80)[1])


@pytest.mark.parametrize("unit", sorted(KERNELS.glob("cuda/*.cu")), ids=lambda path: path.name)
def test_nvcc_compiles_each_unit(unit, tmp_path):
    run = tool("nvcc", f"-I{KERNELS}", "-cubin", "-o", tmp_path / "unit.cubin", unit)
    assert "warning" not in run.stderr.replace("nvcc warning : Support for offline", "")
    assert (tmp_path / "unit.cubin").stat().st_size > 1000
