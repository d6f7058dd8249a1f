"""Each tuned step beside the library path, on made-up data of the size that a run asks for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.comparison import Prepared
from cupyrecon.backend.fft_lengths import fast_length, toeplitz_shape
from cupyrecon.backend.set_up_steps import GRIDDED_FRAMES
from cupyrecon.backend.steps import Steps
from cupyrecon.backend.terms import Shape

DType = np.dtype[Any]

_MOST_PADDED_VOXELS = 1 << 21
_UNTRANSFORMED_SIDE = 24  # such an axis only adds more of the same lines
_MOST_GRIDDED_SIDE = 192  # rounding error grows with it, in either library
_SINGLE = np.dtype(np.complex64)
_SMALL = (3, 19, 27)  # no multiple of a block or a warp


@dataclass(frozen=True)
class Trial:
    name: str
    dtype: DType
    prepare: Callable[[Backend, int], Prepared]  # on this backend, with about so many elements
    # Then the other side is NumPy, and nothing is timed. CuPy's own arithmetic is what the step
    # saves a run from compiling.
    against_host: bool = False

    @property
    def step(self) -> str:
        return f"{self.name}, {self.dtype}"


def _sizes(shape: Shape) -> str:
    return "×".join(map(str, shape))


def algebra(dtype: DType) -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        # The last is too long for one block.
        small, large = (Steps(backend, shape, 4, dtype) for shape in (_SMALL, (3, 77, 79)))
        steps = small.algebra(), small.krylov(), large.krylov()
        changed = [array for step in steps for array in step.changed]
        return Prepared(lambda: tuple(own for step in steps for own in step.call()), changed)

    return Trial("the arithmetic of coil maps and set-up", dtype, prepare, against_host=True)


def passes(dtype: DType) -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        side = math.isqrt(elements // 6) | 1
        return Steps(backend, (6, side, side + 2), 1, dtype).momentum_passes()

    return Trial("fused passes and sums", dtype, prepare)


def blocks(frames: int, block: Shape, dtype: DType, precise: bool) -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        count = max(2, round((elements / (2 * frames * math.prod(block))) ** (1 / len(block))))
        grid = tuple(count * side - (side > 1) for side in block)
        return Steps(backend, (frames, *grid), 1, dtype).bands(2, block, precise=precise)

    precisely = " in double precision" * precise
    return Trial(f"blocks of {_sizes(block)} over {frames} frames{precisely}", dtype, prepare)


def matrices(rows: int, columns: int, dtype: DType, precise: bool) -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        shape = (max(3, elements // (rows * columns)), rows, columns)
        return Steps(backend, shape, 1, dtype).stack(precise=precise)

    return Trial(f"matrices of {rows}×{columns}{' in double precision' * precise}", dtype, prepare)


def _affordable(grid: Shape, lengths: Shape, order: int) -> tuple[Shape, Shape]:
    """The same transforms on fewer lines; and for a large volume or basis, at a smaller size."""
    pairs = [
        (size if length > 1 else min(size, _UNTRANSFORMED_SIDE), length)
        for size, length in zip(grid, lengths, strict=True)
    ]
    while math.prod(map(max, pairs)) * max(1, order**2 // 4) > _MOST_PADDED_VOXELS:
        pairs = [(-(-size // 2), fast_length(-(-length // 2))) for size, length in pairs]
    sizes, padded = zip(*pairs, strict=True)
    return sizes, padded


def convolution(grid: Shape, lengths: Shape, sets: int, order: int | None, dtype: DType) -> Trial:
    """With no `sets` there are no maps."""

    def prepare(backend: Backend, elements: int) -> Prepared:
        sizes, padded = _affordable(grid, lengths, order or 1)
        coils = 2 if sets else 1
        frames = order or max(2, elements // (coils * math.prod(map(max, sizes, padded))))
        steps = Steps(backend, (frames, *sizes), coils, dtype)
        return steps.convolution(padded, sets, coupled=order is not None)

    name = f"the normal operator on {_sizes(grid)}, with FFTs of {_sizes(lengths)}"
    name += {0: ", with no maps", 1: ""}.get(sets, f", with {sets} sets of maps")
    return Trial(name + (f", for {order} curves" if order else ""), dtype, prepare)


def terms(grid: Shape, lengths: Shape, sets: int, dtype: DType) -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        sizes, padded = _affordable(grid, lengths, 1)
        frames = max(2, elements // (6 * math.prod(map(max, sizes, padded))))
        return Steps(backend, (frames, *sizes), 2, dtype).terms(padded, sets)

    name = f"a sum of normal operators on {_sizes(grid)}, with FFTs of {_sizes(lengths)}"
    return Trial(name + f", with {sets} sets of maps" * (sets > 1), dtype, prepare)


def map_prior() -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        return Steps(backend, _SMALL, 4, _SINGLE).map_prior()

    return Trial("the prior of coil maps", _SINGLE, prepare, against_host=True)


def patches(dtype: DType) -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        side = 27 + math.isqrt(elements // 256)
        return Steps(backend, (4, side, side + 3), 1, dtype).patch_searches()

    return Trial("searches for patches", dtype, prepare)


def _gridded(ndim: int, dtype: DType, backend: Backend, elements: int) -> Steps:
    side = min(_MOST_GRIDDED_SIDE, round((elements / 4 ** (ndim + 1)) ** (1 / ndim)))
    grid = tuple(max(12, side) + axis for axis in range(ndim))
    return Steps(backend, (GRIDDED_FRAMES, *grid), 5, dtype)


def gridding(ndim: int, dtype: DType) -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        return _gridded(ndim, dtype, backend, elements).gridding(frame_by_frame=True)

    return Trial(f"gridding in {ndim}-D", dtype, prepare)


def series_gridding() -> Trial:
    def prepare(backend: Backend, elements: int) -> Prepared:
        return _gridded(2, _SINGLE, backend, elements).gridding()

    return Trial("gridding of small frames", _SINGLE, prepare)


def at_usual_sizes() -> list[Trial]:
    """Those that `doctor` runs, but for cuFINUFFT's."""
    single, plane, volume = _SINGLE, (256, 256), (24, 48, 48)
    trials = [algebra(single), passes(single), patches(single), map_prior(), series_gridding()]
    trials += [blocks(24, (side, side), single, False) for side in (4, 8, 16)]
    trials += [blocks(40, (16, 16), single, False), blocks(64, (8, 8), single, False)]
    trials += [blocks(24, (8, 8), single, True), blocks(20, (4, 4, 4), single, False)]
    trials += [matrices(45, 36, dtype, False) for dtype in (single, np.dtype(np.float32))]
    convolutions = [
        (plane, (1, 256), 1, None),
        ((192, 138), (1, 138), 2, None),
        (plane, toeplitz_shape(plane), 1, None),
        ((128, 128), toeplitz_shape((128, 128)), 1, 4),
        (volume, volume, 1, None),
        ((64, 64), toeplitz_shape((64, 64)), 0, None),
    ]
    trials += [terms((64, 64), toeplitz_shape((64, 64)), 1, single)]  # as coil maps are fitted
    return trials + [convolution(*sizes, single) for sizes in convolutions]
