"""The CUDA source that NVRTC compiles on the user's GPU. Each .cu file is a unit of its own."""

import functools
import re
from importlib.resources import files
from typing import Any

import numpy as np

_KERNELS = files("cupyrecon.backend") / "kernels"


def units() -> list[str]:
    """Their paths under kernels/cuda, with no ending."""
    return sorted(
        f"{prefix}{file.name.removesuffix('.cu')}"
        for prefix, folder in (("", _KERNELS / "cuda"), ("tuned/", _KERNELS / "cuda" / "tuned"))
        for file in folder.iterdir()
        if file.name.endswith(".cu")
    )


@functools.cache
def unit_source(unit: str) -> str:
    """Its text, with the headers inlined: CuPy's cache would not see them change."""
    included: set[str] = set()

    def inline(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        text = _KERNELS.joinpath(*name.split("/")).read_text(encoding="utf-8")
        text = text.replace("#pragma once\n", "")
        return re.sub(r'^#include "(.+)"$', lambda line: inline(line[1]), text, flags=re.MULTILINE)

    return inline(f"cuda/{unit}.cu")


def kernels_in(source: str) -> list[str]:
    return re.findall(r"^KERNEL (\w+)\(", source, re.MULTILINE)


@functools.cache
def unit_of(kernel: str) -> str:
    return next(unit for unit in units() if kernel in kernels_in(unit_source(unit)))


def compile_options(real: np.dtype[Any], flags: tuple[str, ...] = ()) -> tuple[str, ...]:
    defined = [*["DOUBLE_PRECISION"] * (real == np.float64), *flags]
    return ("--std=c++17", *(f"-D{flag}" for flag in defined))
