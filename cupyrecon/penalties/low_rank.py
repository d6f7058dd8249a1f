"""The Schatten-p penalty on a series as a frames-by-voxels matrix, whole or block by block."""

import math
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import Array, Shape, Tiling
from cupyrecon.penalties.base import Penalty

_STRIDES = (0.6180339887, 0.4142135624, 0.7320508076)  # irrational, so shifts spread evenly
_SINGLE_PRECISION_REACH = 3e-5  # of a typical matrix's norm; see `shrink_singular_values`


@dataclass(frozen=True)
class LowRank(Penalty):
    """Hu, Lingala and Jacob (2012), equation 14.

    A threshold is multiplied by √frames + √voxels, the largest singular value of unit white noise.
    `blocks` are sides that iterations take in turn, each time with a new shift, so that no block
    edge shows. With none, the matrix is the whole series.
    """

    blocks: Shape = ()

    def tiling(self, grid: Shape, iteration: int) -> Tiling:
        lap, turn = divmod(iteration, len(self.blocks))
        block = tuple(min(self.blocks[turn], size) for size in grid)
        places = (lap * stride + turn / len(self.blocks) for stride in _STRIDES)
        shift = tuple(int(place % 1 * side) for place, side in zip(places, block, strict=False))
        return Tiling(grid, block, shift)

    def shrink(self, field: Array, threshold: float, iteration: int) -> Array:
        series = field[0]
        frames, grid = len(series), series.shape[1:]
        tiling = self.tiling(grid, iteration) if self.blocks else None
        voxels = math.prod(tiling.block if tiling else grid)
        threshold *= math.sqrt(frames) + math.sqrt(voxels)
        precise = series.dtype == np.complex64 and (
            threshold < _SINGLE_PRECISION_REACH * math.sqrt(frames * voxels)
        )
        if tiling:
            return self.backend.shrink_blocks(series, tiling, threshold, self.p, precise=precise)
        casorati = series.reshape(1, frames, voxels)
        return self.backend.shrink_singular_values(casorati, threshold, self.p, precise=precise)
