"""Plans for the FFTs in kernels/cpu/fft.cpp."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.fft_lengths import output_frequencies, radices, twiddle_factors
from cupyrecon.backend.terms import HostArray, Shape, real_dtype

_AVX512_BYTES = 64  # it has twice as many registers, too


def _stages(length: int, vector_bytes: int) -> Shape:
    """From the least even radix up. A first stage skips padding only if its radix is even, and the
    last stage, which has no twiddle factors, saves the most if its radix is large."""
    stages = list(radices(length))
    while vector_bytes < _AVX512_BYTES and stages.count(8) > 1:  # radix 8 overfills 16 registers
        first = stages.index(8)
        stages[first : first + 2] = 4, 4, 4
    return tuple(sorted(stages, key=lambda radix: (radix % 2, radix)))


def fft_plan(length: int, dtype: DTypeLike, lanes: int) -> tuple[tuple[Any, ...], HostArray]:
    """The kernel's arguments for one FFT, and the frequency at each place of its output."""
    stages = _stages(length, lanes * real_dtype(dtype).itemsize)
    circle, runs = twiddle_factors(length, dtype), 1
    twiddles = [circle[:0]]
    for radix in stages:
        butterflies = np.arange(1, length // (runs * radix))  # the first of a run has none
        twiddles.append(circle[:: length // radix])
        twiddles.append(circle[runs * np.outer(butterflies, np.arange(1, radix))].ravel())
        runs *= radix
    arguments = length, np.array(stages, np.int64), np.concatenate(twiddles)
    return arguments, output_frequencies(stages)
