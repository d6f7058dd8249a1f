"""`MapPrior` with nothing leaving the device, by kernels/cuda/tuned/map_prior.cu."""

import math

import numpy as np

from cupyrecon.backend.cuda.library import WARP, LibraryBackend
from cupyrecon.backend.launched import typed_arguments
from cupyrecon.backend.map_prior import RIDGE_FLOOR, MapPrior, Modes
from cupyrecon.backend.terms import Array

# One block factors the matrix, in a time that grows as the cube of this. A slice has up to about
# 600 modes, and a volume over 1,000, for which the host's LAPACK has more to offer.
_MOST_MODES = 800
_SINGLE = np.dtype(np.float32)


def suits(modes: Modes) -> bool:
    return len(modes.cosines) == 2 and len(modes.used) <= _MOST_MODES


class DeviceMapPrior(MapPrior):
    _backend: LibraryBackend

    def __init__(self, modes: Modes, backend: LibraryBackend) -> None:
        super().__init__(modes, backend)
        xp, count, spread = backend.xp, len(modes.used), math.prod(modes.counts)
        self._variances, self._uncertainty = (
            backend.to_device(modes.variances),
            xp.empty(count, float),
        )
        self._used, self._blur = (
            backend.to_device(modes.used, np.int64),
            backend.to_device(modes.blur),
        )
        self._cosines = list(map(backend.to_device, modes.cosines))
        self.ridge, self.inverse, self.factor = (
            xp.zeros(shape, _SINGLE) for shape in (spread, (count, spread), (spread, count))
        )

    def update(
        self, coefficients: Array, power: Array, passed: Array, error: Array, *, learn: bool
    ) -> None:
        backend, count = self._backend, len(self._used)
        (height, rows), (width, columns) = (cosines.shape for cosines in self._cosines)
        lower, exact = backend.xp.empty((2, count, count), float)
        scratch = backend.xp.empty((height + rows) * columns + count, float)
        layout = (len(coefficients), count, height, width, *self._modes.counts)
        arguments = [
            *(
                self.ridge,
                lower,
                self._variances,
                scratch,
                self._uncertainty,
                self._blur,
                self._used,
            ),
            *(
                *self._cosines,
                backend.to_device(coefficients),
                backend.to_device(power),
                passed,
                error,
            ),
            *typed_arguments(
                "factor_prior", _SINGLE, (*layout, self._is_uncertainty_known, RIDGE_FLOOR)
            ),
        ]
        backend.run_blocks("factor_prior", _SINGLE, arguments, blocks=1, shared_bytes=8)
        arguments = [self.inverse, self.factor, self._uncertainty, exact, lower, self._used, error]
        arguments += [np.int64(count), np.int64(self.ridge.size)]
        backend.run_blocks("invert_factor", _SINGLE, arguments, math.ceil(count / WARP), WARP)
        self._is_uncertainty_known = learn
