"""How our own FFTs, on the CPU and the GPU, take a length apart."""

import functools
import math

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.terms import HostArray, Shape

RADICES = (13, 11, 7, 5, 3, 8, 4, 2)  # those in kernels/cpu/fft.cpp, in the order they are tried
_STAGE_COST = {2: 8, 3: 9, 4: 10, 5: 12, 7: 17, 8: 15, 11: 26, 13: 32}  # time for each point


def _small_stages(length: int) -> tuple[list[int], int]:
    """Those that RADICES give, and the factor that is left."""
    stages = []
    for radix in RADICES:
        while length % radix == 0 and (radix, length) != (8, 16):  # 4 × 4 beats 8 × 2
            stages.append(radix)
            length //= radix
    return stages, length


def has_small_factors(length: int) -> bool:
    return _small_stages(length)[1] == 1


@functools.cache
def radices(length: int) -> Shape:
    """The stages of an FFT of `length` points. Larger primes than those in RADICES come first."""
    stages, left = _small_stages(length)
    for prime in range(max(RADICES), left + 1, 2):
        while left % prime == 0:
            stages.insert(0, prime)
            left //= prime
    return tuple(stages)


@functools.cache
def fast_length(least: int) -> int:
    """The FFT length from `least` up that costs least, by a count of passes over the data."""

    def cost(length: int) -> float:
        stages, left = _small_stages(length)
        return math.inf if left > 1 else length * sum(_STAGE_COST[radix] for radix in stages)

    return min(range(least, least + least // 4 + 2), key=cost)


def toeplitz_shape(grid: Shape) -> Shape:
    """The padding at which a circular convolution on `grid` does not wrap."""
    return tuple(fast_length(2 * size - 1) for size in grid)


def output_frequencies(stages: Shape) -> HostArray:
    """The frequency at each place of an FFT's output, which is in digit-reversed order."""
    return np.arange(math.prod(stages), dtype=np.int64).reshape(stages[::-1]).T.ravel()


def twiddle_factors(length: int, dtype: DTypeLike) -> HostArray:
    return np.exp(-2j * np.pi * np.arange(length) / length).astype(dtype)
