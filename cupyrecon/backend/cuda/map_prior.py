"""`MapPrior` with nothing leaving the device, by kernels/cuda/tuned/map_prior.cu."""

import math
from collections.abc import Sequence

import numpy as np

from cupyrecon.backend.cuda.device import USUAL_SHARED_BYTES
from cupyrecon.backend.cuda.library import THREADS_PER_BLOCK, WARP, LibraryBackend
from cupyrecon.backend.cuda.sums import SUM_SHARED_BYTES
from cupyrecon.backend.launched import require_launchable, typed_arguments
from cupyrecon.backend.map_prior import RIDGE_FLOOR, ErrorVariance, MapPrior, Modes, SeriesPower
from cupyrecon.backend.terms import Array

# One block factors the matrix, in a time that grows as the cube of this. A slice has up to about
# 600 modes, and a volume over 1,000, for which the host's LAPACK has more to offer.
_MOST_MODES = 800
_SINGLE = np.dtype(np.float32)


def _shared_bytes(modes: Modes) -> int:
    down, across = modes.counts
    return 8 * (down + len(modes.cosines[0])) * across


def suits(modes: Modes) -> bool:
    is_small = len(modes.cosines) == 2 and len(modes.used) <= _MOST_MODES
    return is_small and _shared_bytes(modes) <= USUAL_SHARED_BYTES


class DeviceMapPrior(MapPrior):
    _backend: LibraryBackend

    def __init__(self, modes: Modes, backend: LibraryBackend) -> None:
        super().__init__(modes, backend)
        xp, count, spread = backend.xp, len(modes.used), math.prod(modes.counts)
        self._variances = backend.to_device(modes.variances)
        self._uncertainty, self._blur = xp.empty(count, float), backend.to_device(modes.blur)
        self._used = backend.to_device(modes.used, np.int64)
        self._cosines = list(map(backend.to_device, modes.cosines))
        self._real_waves = [backend.to_device(waves, _SINGLE) for waves in modes.waves]
        self._sizes = (count, *map(len, modes.cosines), *modes.counts)
        self.ridge, self.inverse, self.factor = (
            xp.zeros(shape, _SINGLE) for shape in (spread, (count, spread), (spread, count))
        )

    def _launch(
        self,
        kernel: str,
        arrays: Sequence[Array],
        scalars: Sequence[float],
        blocks: int,
        threads: int,
        shared: int = 0,
    ) -> None:
        arguments = [*arrays, *typed_arguments(kernel, _SINGLE, scalars)]
        self._backend.run_blocks(kernel, _SINGLE, arguments, blocks, threads, shared)

    def update(
        self, coefficients: Array, series: SeriesPower, error: ErrorVariance, *, learn: bool
    ) -> None:
        backend, (count, height, _, down, across) = self._backend, self._sizes
        lower, exact = backend.xp.empty((2, count, count), float)
        scratch = backend.xp.empty((height + 2 * down) * 2 * across + count, float)
        variance = (error.excess, backend.to_device(np.array(error[1:], float)))
        learnt = (self._variances, scratch, self._uncertainty, self._blur, self._used)
        fitted = (backend.to_device(coefficients), backend.to_device(series.powers), series.sampled)
        arrays: tuple[Array, ...] = (self.ridge, lower, *learnt, *self._cosines, *fitted, *variance)
        counts = (len(series.powers), series.own, len(coefficients), *self._sizes)
        scalars = (*counts, self._is_uncertainty_known, RIDGE_FLOOR)
        self._launch("factor_prior", arrays, scalars, 1, THREADS_PER_BLOCK, SUM_SHARED_BYTES)
        arrays = (self.inverse, self.factor, self._uncertainty, exact, lower, self._used, *variance)
        self._launch("invert_factor", arrays, (count, down * across), math.ceil(count / WARP), WARP)
        self._is_uncertainty_known = learn

    def _by_coil(self, kernel: str, arrays: Sequence[Array], *flags: bool) -> None:
        arrays = (*arrays, self.inverse, *self._real_waves)
        require_launchable(kernel, _SINGLE, arrays)
        blocks = (len(arrays[0]), THREADS_PER_BLOCK, _shared_bytes(self._modes))
        self._launch(kernel, arrays, (*self._sizes, *flags), *blocks)

    # One of several simultaneous slices lies in strides, which the general arithmetic takes.

    def synthesise(self, scaled: Array, coefficients: Array, maps: Array) -> None:
        if maps.flags.c_contiguous:
            self._by_coil("synthesise_maps", (maps, coefficients, scaled))
        else:
            super().synthesise(scaled, coefficients, maps)

    def analyse(self, maps: Array, coefficients: Array | None, out: Array) -> None:
        if maps.flags.c_contiguous:
            given = out[:0] if coefficients is None else coefficients
            self._by_coil("analyse_maps", (out, maps, given, self.ridge), coefficients is not None)
        else:
            super().analyse(maps, coefficients, out)
