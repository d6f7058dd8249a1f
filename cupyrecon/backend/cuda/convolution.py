"""Plans for kernels/cuda/tuned/convolution.cu: the normal operator, one axis at a time."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.cuda.library import THREADS_PER_BLOCK, LibraryBackend, whole_warps
from cupyrecon.backend.fft_lengths import output_frequencies, radices, twiddle_factors
from cupyrecon.backend.launched import require_launchable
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


@dataclass(frozen=True, eq=False)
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

    @functools.cached_property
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


def _fft_tables(backend: LibraryBackend, length: int, dtype: np.dtype[Any]) -> tuple[Array, ...]:
    """The frequency at each place of the output, the twiddle factors, and the stages."""
    key = (length, dtype, backend.current_stream())  # another stream might not wait for the upload
    if key not in backend.kept_tables:
        tables = (
            output_frequencies(radices(length)),
            twiddle_factors(length, dtype),
            _stages(length),
        )
        backend.kept_tables[key] = tuple(map(backend.to_device, tables))
    return backend.kept_tables[key]


def _ordered(backend: LibraryBackend, spectra: Array) -> Array:
    """(frames, terms, *padded) over the transforms' length, and in the order of their output."""
    lengths, count = as_3d(spectra.shape[2:], 1), math.prod(spectra.shape[:2])
    tables = [_fft_tables(backend, n, complex_of(spectra))[0] for n in lengths]
    ordered, scale = backend.xp.empty(spectra.shape, spectra.dtype), 1 / math.prod(lengths)
    arguments = (backend.to_device(spectra), *tables, count, *lengths)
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
    """`Backend.convolution`; or with an `order`, `coupled_convolution`.

    `spectra` are (frames, terms, *padded), and `maps` (terms · coils, sets, *grid).
    """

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
        self._dtype, self._spectra, self._maps = (
            complex_of(spectra),
            _ordered(backend, spectra),
            maps,
        )
        require_launchable(
            "convolve_lines", real_dtype(self._dtype), [] if maps is None else [maps]
        )
        self._ffts = {own: _fft_tables(backend, own.length, self._dtype)[1:] for own in passes}
        terms, padded = spectra.shape[1], spectra.shape[2:]
        is_shared = len(spectra) == 1 and not self._coupled
        frame_stride = 0 if is_shared else terms * math.prod(padded)
        self._strides = (*_outer_strides(padded, grid), frame_stride, math.prod(padded))
        self._coils, self._sets = map(int, (1, 1) if maps is None else maps.shape[:2])
        self._coils_of_term = self._coils // terms
        self._is_complex = order is not None and len(spectra) > order * (order + 1) // 2
        self._scalars: dict[tuple[Any, ...], list[Any]] = {}  # each iteration has the same

    def _scalars_for(self, own: Pass, out: bool, back: bool, coils: slice) -> list[Any]:
        if (key := (own, out, back, coils.start, coils.stop)) not in self._scalars:
            scalars = (
                *(len(radices(own.length)), own.outer, own.inner, own.size, own.length),
                *(own.width, own.pitch, out, back, own is self._passes[0], *self._strides),
                *(own.order, self._is_complex, self._maps is not None, self._sets),
                *(coils.stop - coils.start, coils.start, self._coils_of_term),
            )
            self._scalars[key] = list(map(np.int64, scalars))
        return self._scalars[key]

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
        count, outermost = coils.stop - coils.start, own is self._passes[0]
        # A pass is given only what it reads.
        maps = self._maps[coils] if outermost and self._maps is not None else source[:0]
        spectra = spectra if out and back else spectra[:0]
        arrays = (source, target, maps, spectra, *self._ffts[own])
        self._backend.run_blocks(
            "convolve_lines",
            real_dtype(self._dtype),
            (*arrays, *self._scalars_for(own, out, back, coils)),
            own.tiles * len(source) // own.order * (1 if outermost and back else count),
            own.threads,
            own.shared_bytes,
            ("COUPLED",) * self._coupled,
        )

    def _add_coils(self, x: Array, out: Array, spectra: Array, coils: slice) -> None:
        require_launchable("convolve_lines", real_dtype(self._dtype), (x, out, spectra))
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
        return self._backend.in_chunks(
            self._add_coils, self._spectra, self._coils, image_bytes, coupled=self._coupled
        )
