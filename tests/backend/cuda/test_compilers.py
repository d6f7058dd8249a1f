"""NVIDIA's real compilers on the kernels. Neither needs a GPU."""

import re
from pathlib import Path

import numpy as np
import pytest

from cupyrecon.backend.cuda.source import kernels_in, unit_source, units
from tests import nvrtc
from tests.helpers import tool

KERNELS = Path(__file__).parents[3] / "kernels"
ADD_IN_DOUBLE = {"inner_product", "finish_inner_product", "conjugate_step", "lanczos_step"}
ADD_IN_DOUBLE |= {"conjugate_start", "factor_prior", "invert_factor"}
pytestmark = [
    pytest.mark.proof,
    pytest.mark.skipif(not nvrtc.library(), reason="nvidia-cuda-nvrtc-cu12 is not installed"),
]


def double_instructions(ptx):
    return re.findall(r"^\s*\w+(?:\.\w+)*\.f64\b.*", ptx, re.M)


def long_divisions(ptx):
    return re.findall(r"\b(?:div|rem)\.[su]64\b", ptx)


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_nvrtc_compiles_every_kernel_without_warnings_or_spills(
    architecture, real, record_property
):
    for unit, flags in nvrtc.builds(real):
        compiled = nvrtc.compile_source(unit_source(unit), real, architecture, flags)
        notice = "nvrtc: warning: architectures prior to"  # said of old GPUs, whatever the source
        assert "warning" not in compiled.log.lower().replace(notice, ""), compiled.log
        assert compiled.kernels.keys() == set(kernels_in(unit_source(unit)))
        for name, kernel in compiled.kernels.items():
            record_property(f"{name} {' '.join(flags)}", kernel.registers)
            assert not kernel.spilled_bytes, (name, flags)
            assert not long_divisions(kernel.ptx), (name, flags)
            if real is np.float32:
                may = name in ADD_IN_DOUBLE or "PRECISE" in flags
                assert bool(double_instructions(kernel.ptx)) == may, (name, flags)


def test_every_option_and_every_kernel_is_among_those_builds():
    sources = [file.read_text() for file in KERNELS.rglob("*.*") if file.parent.name != "cpu"]
    options = {name for text in sources for name in re.findall(r"^#ifdef (\w+)", text, re.M)}
    assert options == {"DOUBLE_PRECISION"}.union(*(flags for _, flags in nvrtc.builds(np.float32)))
    in_units = {kernel for unit in units() for kernel in kernels_in(unit_source(unit))}
    assert in_units == {kernel for text in sources for kernel in kernels_in(text)}


def test_a_stray_double_constant_or_long_division_would_be_seen():
    planted = unit_source("iteration").replace("Real(0.5) * seen", "Real(0.3 * stride.step) * seen")
    planted = planted.replace("unsigned(count) / unsigned(by)", "count / by")
    ptx = nvrtc.compile_source(planted, np.float32, 80).kernels["descend"].ptx
    assert double_instructions(ptx)
    assert long_divisions(ptx)


@pytest.mark.parametrize("unit", units())
def test_nvcc_compiles_each_unit(unit, tmp_path):
    source = KERNELS / "cuda" / f"{unit}.cu"
    run = tool("nvcc", f"-I{KERNELS}", "-cubin", "-o", tmp_path / "unit.cubin", source)
    assert "warning" not in run.stderr.replace("nvcc warning : Support for offline", "")
    assert (tmp_path / "unit.cubin").stat().st_size > 1000
