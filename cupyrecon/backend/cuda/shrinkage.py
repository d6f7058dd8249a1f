"""Launching kernels/cuda/tuned/shrinkage.cu: singular-value shrinkage in one kernel."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.cuda.library import THREADS_PER_BLOCK, LibraryBackend, whole_warps
from cupyrecon.backend.cuda.sums import add_partials
from cupyrecon.backend.launched import tiling_arguments, typed_arguments
from cupyrecon.backend.terms import Array, Tiling, real_dtype

MOST_ORDER = 256  # of a Gram matrix. The defaults reach 125
_MOST_ENTRIES = 1 << 20
_MOST_BLOCKS = 1 << 14
_MOST_BLOCKS_IN_GLOBAL = 512  # each has a Gram matrix there
_THREADS_PER_ROW = 4  # Jacobi's method takes half of them, and the products all
_TILE_WIDTHS = (16, 8, 4)  # a wider tile takes fewer barriers, and more shared memory


@dataclass(frozen=True)
class Launch:
    """How the kernel is launched for matrices of one size and type."""

    threads: int
    tile_width: int
    shared_bytes: int
    global_bytes: int  # for each block of threads
    flags: tuple[str, ...]

    @classmethod
    def of(
        cls, rows: int, columns: int, dtype: np.dtype[Any], precise: bool, most_shared: int
    ) -> "Launch":
        """The Gram matrix lies in shared memory if it fits there, and in global memory if not."""
        entry = np.promote_types(dtype, np.float64) if precise else dtype
        order = 2 * math.ceil(min(rows, columns) / 2)
        gram = order * (order + 1) * entry.itemsize

        def shared_bytes(width: int, in_shared: int) -> int:
            offsets, tiles = 8 * (order + width), 2 * width * (order + 1) * entry.itemsize
            return offsets + tiles + in_shared + order * (real_dtype(entry).itemsize + 4)

        width, in_shared = next(
            (width, in_shared)
            for in_shared in (gram, 0)
            for width in _TILE_WIDTHS
            if shared_bytes(width, in_shared) <= most_shared
        )
        options = {
            "REAL_ENTRIES": dtype.kind != "c",
            "PRECISE": entry != dtype,
            "GRAM_IN_GLOBAL": not in_shared,
        }
        return cls(
            threads=min(THREADS_PER_BLOCK, whole_warps(_THREADS_PER_ROW * order)),
            tile_width=width,
            shared_bytes=shared_bytes(width, in_shared),
            global_bytes=gram - in_shared,
            flags=tuple(flag for flag, holds in options.items() if holds),
        )


def suits(matrices: int, rows: int, columns: int) -> bool:
    """A large matrix is work for the whole GPU, and this kernel would give it one block."""
    most_entries = _MOST_ENTRIES if matrices > 1 else _MOST_ENTRIES // 16
    return min(rows, columns) <= MOST_ORDER and rows * columns <= most_entries


def shrink_bands(
    backend: LibraryBackend,
    bands: Array,
    tiling: Tiling,
    thresholds: tuple[float, float],
    p: float,
    precise: bool,
) -> Array:
    """`Backend.shrink_bands`, for real arrays too."""
    xp, real, (count, frames) = backend.xp, real_dtype(bands.dtype), bands.shape[:2]
    voxels, most_shared = math.prod(tiling.block), backend.gpu.most_shared_bytes
    launch = Launch.of(frames, voxels, bands.dtype, precise, most_shared)
    blocks = min(_MOST_BLOCKS, count * math.prod(tiling.counts))
    if launch.global_bytes:
        room = max(1, backend.work_bytes // launch.global_bytes)
        blocks = min(blocks, room, _MOST_BLOCKS_IN_GLOBAL)
    penalties = xp.empty((blocks, 2), real)
    scratch = xp.empty(blocks * launch.global_bytes, np.uint8)
    layout = (count, frames, *tiling_arguments(tiling), launch.tile_width)
    arguments = (penalties, bands, scratch, *layout, *map(float, (*thresholds, p)))
    typed = typed_arguments("shrink_tiled", real, arguments)
    backend.run_blocks(
        "shrink_tiled", real, typed, blocks, launch.threads, launch.shared_bytes, launch.flags
    )
    return add_partials(backend, penalties)[0]
