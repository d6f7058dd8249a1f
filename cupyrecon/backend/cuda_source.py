"""The CUDA source that NVRTC compiles on the user's GPU."""

import functools
import re
from importlib.resources import files
from typing import Any

import numpy as np

_KERNELS = files("cupyrecon.backend") / "kernels"


@functools.cache
def cuda_source() -> str:
    """Every kernel in one text. Headers are inlined: CuPy's cache would not see them change."""
    included: set[str] = set()

    def inline(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        text = _KERNELS.joinpath(*name.split("/")).read_text(encoding="utf-8")
        text = text.replace("#pragma once\n", "")
        return re.sub(r'^#include "(.+)"$', lambda line: inline(line[1]), text, flags=re.MULTILINE)

    units = sorted(file.name for file in (_KERNELS / "cuda").iterdir() if file.name.endswith(".cu"))
    return "".join(inline(f"cuda/{unit}") for unit in units)


def compile_options(real: np.dtype[Any]) -> tuple[str, ...]:
    return ("--std=c++17", *(["-DDOUBLE_PRECISION"] if real == np.float64 else []))
