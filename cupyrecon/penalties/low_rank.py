"""The Schatten-p penalty on a series as a frames-by-voxels matrix, whole or block by block."""

import math
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import Array, Shape, Tiling
from cupyrecon.penalties.base import Penalty

_STRIDES = (0.6180339887, 0.4142135624, 0.7320508076)  # irrational, so shifts spread evenly
_SINGLE_PRECISION_REACH = 3e-5  # of a typical matrix's norm; see `shrink_singular_values`
_LOW_BAND_SHARE = 1.5  # the low band holds most of the aliasing, so its threshold is higher


def _shifted_tiling(grid: Shape, sides: Shape, count: int) -> Tiling:
    lap, turn = divmod(count, len(sides))
    block = tuple(min(sides[turn], size) for size in grid)
    places = (lap * stride + turn / len(sides) for stride in _STRIDES)
    shift = tuple(int(place % 1 * side) for place, side in zip(places, block, strict=False))
    return Tiling(grid, block, shift)


@dataclass(frozen=True)
class LowRank(Penalty):
    """Hu, Lingala and Jacob (2012), equation 14.

    A threshold is multiplied by √frames + √voxels, the largest singular value of unit white noise.
    `blocks` are sides that iterations take in turn, each time with a new shift, so that no block
    edge shows. With none, the matrix is the whole series.

    With `subbands`, every other iteration takes its blocks from four Haar bands instead. There,
    fine detail cannot hide behind the large singular values of the smooth part.
    """

    blocks: Shape = ()
    subbands: bool = False

    def shrink(self, field: Array, threshold: float, iteration: int) -> Array:
        series, backend = field[0], self.backend
        count, in_bands = divmod(iteration, 2) if self.subbands else (iteration, 0)
        if not in_bands:
            return self._shrink(series, self.blocks, threshold, count)
        *outer, height, width = series.shape
        bands = backend.xp.empty((4, *outer, height // 2, width // 2), series.dtype)
        shift, sides = (count % 2, count // 2 % 2), tuple(max(3, b // 2) for b in self.blocks)
        backend.haar_bands(series, bands, shift)
        penalty = self._shrink(bands[0], sides, threshold * _LOW_BAND_SHARE, count)
        for band in range(1, 4):
            penalty = penalty + self._shrink(bands[band], sides, threshold, count)
        backend.haar_bands(series, bands, shift, back=True)
        return penalty

    def _shrink(self, series: Array, sides: Shape, threshold: float, count: int) -> Array:
        frames, grid = len(series), series.shape[1:]
        tiling = _shifted_tiling(grid, sides, count) if sides else None
        voxels = math.prod(tiling.block if tiling else grid)
        threshold *= math.sqrt(frames) + math.sqrt(voxels)
        precise = series.dtype == np.complex64 and (
            threshold < _SINGLE_PRECISION_REACH * math.sqrt(frames * voxels)
        )
        if tiling:
            return self.backend.shrink_blocks(series, tiling, threshold, self.p, precise=precise)
        casorati = series.reshape(1, frames, voxels)
        return self.backend.shrink_singular_values(casorati, threshold, self.p, precise=precise)
