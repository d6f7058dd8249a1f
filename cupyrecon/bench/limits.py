"""What this machine could do at best for each hot step: its bare FFTs, GEMMs or memory traffic."""

import math
from collections.abc import Callable

import numpy as np

from cupyrecon.backend import CpuBackend
from cupyrecon.backend.fft_lengths import toeplitz_shape
from cupyrecon.backend.terms import Shape
from cupyrecon.bench.timing import seconds_for
from cupyrecon.resources import in_threads

_ROUNDS = 8


def _best(call: Callable[[], object], backend: CpuBackend) -> float:
    return min(seconds_for(call, backend) for _ in range(5))


def _bare_ffts(backend: CpuBackend, count: int, shape: Shape, axes: Shape) -> float:
    """SciPy's forward and inverse FFTs of `count` arrays. Each thread reuses one, in its cache."""
    from scipy import fft

    def transform(thread: int) -> None:
        images = np.zeros(shape, np.complex64)
        for _ in range(thread, count, backend.threads):
            images = fft.ifftn(
                fft.fftn(images, axes=axes, overwrite_x=True),
                axes=axes,
                overwrite_x=True,
                norm="forward",
            )

    return _best(lambda: in_threads(transform, backend.threads, backend.threads), backend)


def seconds_per_byte(backend: CpuBackend, series_bytes: int) -> float:
    """Read and written, when copying between arrays of a series' size."""
    source, target = np.ones((2, backend.threads, series_bytes // backend.threads), np.uint8)

    def copy(thread: int) -> None:
        for _ in range(_ROUNDS):
            np.copyto(target[thread], source[thread])

    return _best(lambda: in_threads(copy, backend.threads, backend.threads), backend) / (
        2 * _ROUNDS * series_bytes
    )


def seconds_per_product(backend: CpuBackend) -> float:
    """For one complex multiply-add in a large matrix product."""
    matrix = np.ones((768, 768), np.complex64)
    seconds = _best(
        lambda: in_threads(lambda _: np.matmul(matrix, matrix), backend.threads, backend.threads),
        backend,
    )
    return seconds / (backend.threads * len(matrix) ** 3)


def host_limits(backend: CpuBackend, shape: Shape, coils: int) -> dict[str, tuple[str, float]]:
    """For each step of `Steps` in the default method: what bounds it, and that time in seconds."""
    frames, grid, voxels = shape[0], shape[1:], math.prod(shape)
    with backend.active():
        per_byte = seconds_per_byte(backend, 8 * voxels)
        per_product = seconds_per_product(backend)
    bytes_per_voxel = {"momentum_passes": 80, "extrapolate": 24, "haar_bands": 32}
    return {
        "normal_lines": ("bare FFTs", _bare_ffts(backend, frames, (coils, *grid), (2,))),
        "normal_toeplitz": (
            "bare FFTs",
            _bare_ffts(backend, frames, (coils, *toeplitz_shape(grid)), (1, 2)),
        ),
        "normal_volume": ("bare FFTs", _bare_ffts(backend, coils, shape, (0, 1, 2))),
        # Half a Gram matrix, and one product to rebuild the block.
        "shrink_blocks": ("GEMM rate", 1.5 * min(frames, 64) * voxels * per_product),
        **{name: ("copy rate", size * voxels * per_byte) for name, size in bytes_per_voxel.items()},
    }
