"""How far the normal operator and the shrinkage stand from this machine's arithmetic and memory.

An FFT of n points counts as 4 n log₂ n − 6 n operations, as by split radix, and a complex
multiply-add as 8. A step's bytes are those of its arrays, each read or written once.
"""

import argparse
import math
from collections.abc import Callable

import numpy as np

from benchmarks.sizes import sized
from cupyrecon.backend import CpuBackend
from cupyrecon.backend.fft_lengths import toeplitz_shape
from cupyrecon.backend.steps import Steps
from cupyrecon.bench.limits import seconds_per_byte, seconds_per_product
from cupyrecon.bench.tables import markdown_table
from cupyrecon.bench.timing import seconds_for

_SERIES, _COILS, _RUNS = sized((((24, 128, 128), (40, 256, 256)), 8, 9), (((4, 32, 32),), 2, 1))
_FOR_MAPS = 14  # operations for each coil's voxel, on the way in and out


def median_seconds(call: Callable[[], object], backend: CpuBackend) -> float:
    return float(np.median([seconds_for(call, backend) for _ in range(_RUNS)]))


def operations_per_second(backend: CpuBackend) -> float:
    """Of the faster matrix product: that of BLAS, or ours, which may use wider vectors."""
    series, matrix = np.ones((sized(256, 4), 128, 128), np.float32), np.ones((128, 128), np.float32)
    ours = median_seconds(lambda: backend.along_axes(series, [matrix, matrix]), backend)
    return max(8 / seconds_per_product(backend), 4 * len(matrix) * series.size / ours)


def needs(frames: int, side: int) -> dict[str, tuple[float, float]]:
    """Each step's operations and bytes."""
    voxels, padded = frames * side**2, toeplitz_shape((side, side))[0]

    def normal(lines: int, length: int, spectrum: int) -> tuple[float, float]:
        for_coil = 2 * lines * length * (4 * math.log2(length) - 6) + _FOR_MAPS * side**2
        return (
            frames * _COILS * for_coil,
            16 * voxels + 8 * _COILS * side**2 + 4 * frames * spectrum,
        )

    return {
        "normal_lines": normal(side, side, side),
        "normal_toeplitz": normal(side + padded, padded, padded**2),
        "shrink_blocks": (8 * frames / 2 * voxels, 16 * voxels),  # half a Gram matrix
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    backend, rows = CpuBackend(), []
    with backend.active():
        rate = operations_per_second(backend)
        for frames, side, _ in _SERIES:
            steps = Steps(backend, (frames, side, side), _COILS, np.dtype(np.complex64))
            per_byte = seconds_per_byte(backend, 8 * frames * side**2)
            for name, (operations, traffic) in needs(frames, side).items():
                seconds = np.median(
                    [seconds_for(steps.prepare(name).call, backend) for _ in range(_RUNS)]
                )
                shares = (f"{own / seconds:.0%}" for own in (operations / rate, traffic * per_byte))
                rows.append((f"{side}² × {frames}", name, *shares))
    print(f"{backend.describe()}: {rate / 1e9:.0f} GFLOP/s")
    print(markdown_table(("series", "step", "of the arithmetic", "of the copy rate"), rows))


if __name__ == "__main__":
    main()
