"""Every CuPy and NVML name in the source, run or not, against the installed packages."""

import ast
import inspect
import re
from pathlib import Path

import pynvml
import pytest

import cupyrecon
from tests.emulated.arrays import require_in_cupy

cupy = pytest.importorskip("cupy")


def uses(root):
    """(dotted name after `root`, keywords, count of positional arguments) for each use."""
    for file in Path(cupyrecon.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            call = node if isinstance(node, ast.Call) else None
            target = call.func if call else node
            if isinstance(target, ast.Attribute) and (
                match := re.fullmatch(rf"(?:\w+\.)*(?:{root})\.([\w.]+)", ast.unparse(target))
            ):
                yield (
                    match[1],
                    [k.arg for k in call.keywords if k.arg] if call else [],
                    call and len(call.args),
                )


def test_cupy_has_every_name_and_keyword():
    found = list(uses("xp|cupy"))
    assert {"RawModule", "linalg.eigh", "cuda.runtime.getDeviceCount"} <= {
        name for name, _, _ in found
    }
    for name, keywords, _ in found:
        require_in_cupy(name, tuple(keywords))


def test_a_wrong_name_or_keyword_would_be_seen():
    with pytest.raises(AttributeError):
        require_in_cupy("linalg.eighs")
    with pytest.raises(AssertionError, match="takes no workers"):
        require_in_cupy("fft.fftn", ("workers",))


def test_the_objects_that_cupy_returns_have_what_the_backend_asks_of_them():
    from cupyx.scipy import fft

    package = Path(cupyrecon.__file__).parent / "backend" / "cuda"
    source = "".join(file.read_text() for file in package.glob("*.py"))
    owners = {
        r"Device\([\w.]+\)\.(\w+)": cupy.cuda.Device,
        r"pool(?:\(\))?\.(\w+)": cupy.cuda.MemoryPool,
        r"(?:get_plan_cache\(\)| plans)\.(\w+)": cupy.fft._cache.PlanCache,
        r"get_current_stream\(\)\.(\w+)": cupy.cuda.Stream.null,
        r"_modules\[build\]\.(\w+)": cupy.RawModule,
        r"function\.(\w+) =": cupy.RawKernel,
        r"\b(?:start|stop)\.(\w+)\(": cupy.cuda.Event,
        r"[ (]cuda\.(\w+)\(": cupy.cuda,
        r" cuda\.driver\.(\w+)": cupy.cuda.driver,
        r" cuda\.runtime\.(\w+)": cupy.cuda.runtime,
    }
    for pattern, owner in owners.items():
        names = re.findall(pattern, source)
        assert names
        assert all(hasattr(owner, name) for name in names), names
    assert "shared_mem" in cupy.RawKernel.__call__.__doc__
    for transform in (fft.fftn, fft.ifftn):
        inspect.signature(transform).bind("x", axes=(1,), norm="forward", overwrite_x=True)


def test_pynvml_has_every_function_with_these_arguments():
    found = [use for use in uses("nvml|pynvml") if use[0].lower().startswith("nvml")]
    assert len(found) > 20
    for name, _, count in found:
        function = getattr(pynvml, name)
        if count is not None:
            inspect.signature(function).bind(*[None] * count)
    assert {"free", "used"} <= dict(pynvml.c_nvmlMemory_t._fields_).keys()
    assert "gpu" in dict(pynvml.c_nvmlUtilization_t._fields_)
