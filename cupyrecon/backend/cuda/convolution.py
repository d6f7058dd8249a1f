"""Plans for kernels/cuda/tuned/convolution.cu: the normal operator, one axis at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.cuda.library import THREADS_PER_BLOCK, LibraryBackend, whole_warps
from cupyrecon.backend.fft_lengths import output_frequencies, radices, twiddle_factors
from cupyrecon.backend.launched import maps_by_coil, typed_arguments
from cupyrecon.backend.terms import (
    Array,
    HostArray,
    LinearMap,
    Shape,
    as_3d,
    complex_of,
    real_dtype,
)

_MOST_VOXELS = 2**31 - 1  # the kernel counts those of a frame or coil in 32 bits
_WIDTHS = (16, 8, 4, 2, 1)
_ROOMY_BYTES = 24 << 10  # four such blocks share a V100's multiprocessor
_SECTOR_BYTES = 32  # global memory is read in these, so a narrower tile wastes some of each


@dataclass(frozen=True)
class Pass:
    """Along one axis of images that are (outer, points, inner)."""

    outer: int
    inner: int
    size: int
    length: int  # with padding
    order: int  # frames in a tile
    width: int  # lines in a tile, from each of them
    itemsize: int

    @property
    def pitch(self) -> int:
        """Where threads run along the points, an odd pitch sends them to different banks."""
        lines = self.order * self.width
        return lines | 1 if self.inner == 1 else lines

    @property
    def shared_bytes(self) -> int:
        return self.length * self.pitch * self.itemsize

    @property
    def threads(self) -> int:
        """One for each eight points, as a butterfly takes; and for each line, and largest radix."""
        lines = self.order * self.width
        wanted = max(lines * self.length // 8, lines, *radices(self.length))
        return min(THREADS_PER_BLOCK, whole_warps(wanted))

    @property
    def tiles(self) -> int:
        return -(-self.outer * self.inner // self.width)

    @property
    def padded_voxels(self) -> int:
        return self.outer * self.length * self.inner


def _pass_along(
    axis: int, shape: Shape, length: int, order: int, itemsize: int, most_shared: int
) -> Pass | None:
    if max(radices(length)) > THREADS_PER_BLOCK or length < shape[axis]:
        return None
    outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    for width in _WIDTHS:
        tried = Pass(outer, inner, shape[axis], length, order, width, itemsize)
        is_narrowest = width == 1 or (inner > 1 and width * itemsize <= _SECTOR_BYTES)
        room = most_shared if is_narrowest else _ROOMY_BYTES
        if tried.shared_bytes <= room and order * width <= THREADS_PER_BLOCK:
            return tried
    return None


def passes_for(
    grid: Shape, lengths: Shape, sets: int, order: int, dtype: np.dtype[Any], most_shared: int
) -> list[Pass]:
    """One for each axis whose length is not 1; none if the size is beyond the kernel."""
    if (sets + 1) * math.prod(map(max, grid, lengths)) > _MOST_VOXELS:
        return []
    axes = [axis for axis, length in enumerate(lengths) if length > 1]
    shape, passes = list(grid), []
    for axis in axes:
        frames = order if axis == axes[-1] else 1
        found = _pass_along(axis, tuple(shape), lengths[axis], frames, dtype.itemsize, most_shared)
        if found is None:
            return []
        passes.append(found)
        shape[axis] = lengths[axis]
    return passes


def _stages(length: int) -> HostArray:
    """A row for each `Stage` of kernels/cuda/tuned/line_fft.h."""
    rows, runs = [], 1
    for radix in radices(length):
        stride = length // (runs * radix)
        rows.append((radix, stride, runs, -(-(1 << 31) // stride)))
        runs *= radix
    return np.array(rows, np.int64)


def _ordered(backend: LibraryBackend, spectra: Array) -> Array:
    """Over the transforms' length, and in the order of their output."""
    lengths = as_3d(spectra.shape[1:], 1)
    tables = {n: backend.to_device(output_frequencies(radices(n))) for n in set(lengths)}
    ordered, scale = backend.xp.empty(spectra.shape, spectra.dtype), 1 / math.prod(lengths)
    arguments = (backend.to_device(spectra), *map(tables.get, lengths), len(spectra), *lengths)
    backend.launch("reorder_spectra", ordered.size, ordered, *arguments, scale)
    return ordered


def _outer_strides(lengths: Shape, grid: Shape) -> Shape:
    """For the two axes before the last transformed one: the second's size, and each one's stride
    in the spectrum."""
    count = 1 + max(axis for axis, length in enumerate(lengths) if length > 1)
    first, second, last = as_3d(lengths[:count], 1)
    second_size = second if second > 1 else as_3d(grid[:count], 1)[1]
    return second_size, second * last * (first > 1), last * (second > 1)


class Convolution:
    """`Backend.convolution`; or with an `order`, `coupled_convolution`."""

    def __init__(
        self,
        backend: LibraryBackend,
        passes: list[Pass],
        spectra: Array,
        maps: Array | None,
        grid: Shape,
        order: int | None,
    ) -> None:
        self._backend, self._passes, self._coupled = backend, passes, order is not None
        self._dtype = complex_of(spectra)
        self._spectra, self._maps = _ordered(backend, spectra), maps_by_coil(backend, maps, grid)
        self._ffts = {
            n: (backend.to_device(twiddle_factors(n, self._dtype)), backend.to_device(_stages(n)))
            for n in {own.length for own in passes}
        }
        is_shared = len(spectra) == 1 and not self._coupled
        frame_stride = 0 if is_shared else math.prod(spectra.shape[1:])
        self._strides = (*_outer_strides(spectra.shape[1:], grid), frame_stride)
        self._is_complex = order is not None and len(spectra) > order * (order + 1) // 2

    def _launch(
        self,
        own: Pass,
        ends: tuple[Array, Array],
        out: bool,
        back: bool,
        spectra: Array,
        coils: slice,
    ) -> None:
        source, target = ends
        sets = 1 if self._maps is None else self._maps.shape[1]
        count, outermost = coils.stop - coils.start, own is self._passes[0]
        # A pass is given only what it reads.
        maps = self._maps[coils] if outermost and self._maps is not None else source[:0]
        spectra = spectra if out and back else spectra[:0]
        twiddles, stages = self._ffts[own.length]
        arguments = (
            *(source, target, maps, spectra, twiddles, stages, len(stages)),
            *(own.outer, own.inner, own.size, own.length, own.width, own.pitch),
            *(out, back, outermost, *self._strides, own.order, self._is_complex),
            *(self._maps is not None, sets, count, coils.start > 0),
        )
        blocks = own.tiles * len(source) // own.order * (1 if outermost and back else count)
        real = real_dtype(self._dtype)
        self._backend.run_blocks(
            "convolve_lines",
            real,
            typed_arguments("convolve_lines", real, arguments),
            blocks,
            own.threads,
            own.shared_bytes,
            ("COUPLED",) * self._coupled,
        )

    def _add_coils(self, x: Array, out: Array, spectra: Array, coils: slice) -> None:
        *outer_passes, last = self._passes
        images = (len(x), coils.stop - coils.start)
        work = [
            self._backend.xp.empty((*images, p.padded_voxels), self._dtype) for p in outer_passes
        ]
        sources, targets = [x, *work], [out, *work]
        for level, own in enumerate(outer_passes):
            self._launch(own, (sources[level], work[level]), True, False, spectra, coils)
        self._launch(last, (sources[-1], targets[-1]), True, True, spectra, coils)
        for level, own in reversed(list(enumerate(outer_passes))):
            self._launch(own, (work[level], targets[level]), False, True, spectra, coils)

    def plan(self) -> LinearMap:
        image_bytes = sum(own.padded_voxels for own in self._passes[:-1]) * self._dtype.itemsize
        coils = 1 if self._maps is None else len(self._maps)
        return self._backend.in_chunks(
            self._add_coils, self._spectra, coils, image_bytes, coupled=self._coupled
        )
