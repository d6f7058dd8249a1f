"""The Schatten-p penalty on a series as a frames-by-voxels matrix, whole or block by block."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array, PatchGroups, PatchTracking, Shape, Tiling, real_dtype
from cupyrecon.penalties.base import Penalty

_STRIDES = (0.6180339887, 0.4142135624, 0.7320508076)  # irrational, so shifts spread evenly
_SINGLE_PRECISION_REACH = 3e-5  # of a typical matrix's norm; see `shrink_singular_values`
_MOVING_SIDE, _REACH = 6, 3  # pixels
_PATCH_SIDES = (3, 4)  # pixels
# Factors on the threshold, for the lowest Haar band and for the others. The lowest holds most of
# the aliasing of lines.
BAND_SHARES = (1.3, 1.0)

Band = tuple[slice, PatchGroups]  # rows of an image, and groups whose origins count from there
Turn = Callable[[Array, float, int], Tally]  # shrinks a series, by a threshold, for the nth time


class Warp(NamedTuple):
    """Displacement fields, (frames, ndim, *grid): to the frames' common position, and back."""

    there: Array
    back: Array
    is_slight: bool = False  # the series hardly moves


def noise_norm(rows: int, columns: int) -> float:
    """The largest singular value of a matrix of white noise with unit variance."""
    return math.sqrt(rows) + math.sqrt(columns)


def shrink_groups(
    backend: Backend, image: Array, bands: Iterable[Band], threshold: float, p: float
) -> Tally:
    """Shrink each group of patches about its mean, with `threshold` times its `noise_norm`.

    Each pixel of `image` becomes the average of the patches over it, if there are any.
    """
    xp, penalty = backend.xp, Tally()
    total, coverage = xp.zeros_like(image), xp.zeros(image.shape, real_dtype(image.dtype))
    for rows, groups in bands:
        stack, means = backend.gather_patches(image[rows], groups)
        own_threshold = threshold * noise_norm(*stack.shape[1:])
        penalty += backend.shrink_singular_values(stack, own_threshold, p)
        backend.add_patches(total[rows], coverage[rows], stack, means, groups)
    image *= coverage == 0
    total *= 1 / xp.maximum(coverage, 1)
    image += total
    return penalty


def _shifted_tiling(grid: Shape, sides: Shape, count: int) -> Tiling:
    lap, turn = divmod(count, len(sides))
    block = tuple(min(sides[turn], size) for size in grid)
    places = (lap * stride + turn / len(sides) for stride in _STRIDES)
    shift = tuple(int(place % 1 * side) for place, side in zip(places, block, strict=False))
    return Tiling(grid, block, shift)


def _for_matrix(series: Array, voxels: int, threshold: float) -> tuple[float, bool]:
    """The threshold for so many voxels of `series`, and whether it needs double precision."""
    threshold *= noise_norm(len(series), voxels)
    is_low = threshold < _SINGLE_PRECISION_REACH * math.sqrt(len(series) * voxels)
    return threshold, is_low and series.dtype == np.complex64


@dataclass(frozen=True)
class LowRank(Penalty):
    """Hu, Lingala and Jacob (2012), equation 14.

    A threshold is multiplied by the `noise_norm` of a block, √frames + √voxels.
    `blocks` are sides that iterations take in turn, each time with a new shift, so that no block
    edge shows. With none, the matrix is the whole series.

    Two more kinds of block can take turns with those. With `subbands` they come from four Haar
    bands, where fine detail cannot hide behind the large singular values of the smooth part; their
    side is `band_block`, or else half of the others'. With `motion` they follow the anatomy from
    frame to frame, which keeps their rank low under breathing. An iteration takes `passes` turns,
    which share its step.

    With a `warp` W, the blocks are cut from the registered series: x += W⁻¹(shrink(W x) − W x).
    Only the change is warped back, so the image is never blurred by interpolation. One turn still
    takes plain blocks from x itself, for the finest detail, which W weakens, and for what the field
    gets wrong. If the motion is slight, so does one turn of each other kind.

    A still image has no frames to be alike. With `patches` it is cut into small ones, whose pixels
    stand as the frames: the patches of one block then share a few edges and textures.
    """

    blocks: Shape = ()
    subbands: bool = False
    motion: bool = False
    passes: int = 1
    patches: bool = False
    band_block: int | None = None
    band_shares: tuple[float, float] = BAND_SHARES
    warp: Warp | None = None

    @property
    def kinds(self) -> list[Turn]:
        """Of block, that take turns."""
        kinds: list[Turn] = [self._in_patches if self.patches else self._plain]
        kinds += [self._in_bands] * self.subbands
        if self.warp:
            in_place = kinds if self.warp.is_slight else kinds[:1]
            kinds = [*(partial(self._along, self.warp, kind) for kind in kinds), *in_place]
        return kinds + [self._moving] * self.motion

    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        kinds = self.kinds
        threshold, penalty = threshold / self.passes ** (1 / (2 - self.p)), Tally()
        for turn in range(iteration * self.passes, (iteration + 1) * self.passes):
            count, kind = divmod(turn, len(kinds))
            penalty += kinds[kind](field[0], threshold, count)
        return penalty

    def _along(self, warp: Warp, kind: Turn, series: Array, threshold: float, count: int) -> Tally:
        backend, registered = self.backend, self.backend.xp.empty_like(series)
        backend.warp(series, warp.there, registered)
        change = backend.multiply(-1.0, registered)
        penalty = kind(registered, threshold, count)
        backend.add_product(change, 1.0, registered)
        backend.warp(change, warp.back, series, add=True)
        return penalty

    def _plain(self, series: Array, threshold: float, count: int) -> Tally:
        return self._shrink(series, self.blocks, threshold, count)

    def _in_patches(self, series: Array, threshold: float, count: int) -> Tally:
        backend, (*outer, height, width) = self.backend, series.shape[1:]
        side = _PATCH_SIDES[count % len(_PATCH_SIDES)]
        # Shifts span the image, so that the strip that fills no patch is never in the same place.
        shift = _shifted_tiling((height, width), (max(height, width),), count).shift
        stack = backend.xp.empty((side**2, *outer, height // side, width // side), series.dtype)
        backend.patch_planes(series[0], stack, shift)
        sides = tuple(max(2, block // max(_PATCH_SIDES)) for block in self.blocks)
        penalty = self._shrink(stack, sides, threshold, count)
        backend.patch_planes(series[0], stack, shift, back=True)
        return penalty

    def _moving(self, series: Array, threshold: float, count: int) -> Tally:
        backend, xp, (frames, height, width) = self.backend, self.backend.xp, series.shape
        side = min(_MOVING_SIDE, height // 2, width // 2)
        rows, columns = (
            xp.clip(start + side * xp.arange(size // side, dtype=np.int64), 0, size - side)
            for start, size in zip(
                _shifted_tiling((height, width), (side,), count).shift, (height, width), strict=True
            )
        )
        references = (rows[:, None] * width + columns).ravel()
        first = int(count * _STRIDES[2] % 1 * frames)
        origins = backend.track_patches(
            xp.abs(series), PatchTracking(references, first, side, _REACH)
        )
        groups = PatchGroups.indexed(origins, side, series.size, xp)
        return shrink_groups(
            backend, series.reshape(-1, width), [(slice(None), groups)], threshold, self.p
        )

    def _in_bands(self, series: Array, threshold: float, count: int) -> Tally:
        backend = self.backend
        *outer, height, width = series.shape
        bands = backend.xp.empty((4, *outer, height // 2, width // 2), series.dtype)
        halved = tuple(max(3, side // 2) for side in self.blocks)
        shift = (count % 2, count // 2 % 2)
        sides = (self.band_block,) if self.band_block else halved
        backend.haar_bands(series, bands, shift)
        tiling = _shifted_tiling(bands.shape[2:], sides, count)
        threshold, precise = _for_matrix(series, math.prod(tiling.block), threshold)
        thresholds = (threshold * self.band_shares[0], threshold * self.band_shares[1])
        penalty = backend.shrink_bands(bands, tiling, thresholds, self.p, precise=precise)
        backend.haar_bands(series, bands, shift, back=True)
        return Tally.of(penalty)

    def _shrink(self, series: Array, sides: Shape, threshold: float, count: int) -> Tally:
        backend, grid = self.backend, series.shape[1:]
        tiling = _shifted_tiling(grid, sides, count) if sides else None
        threshold, precise = _for_matrix(
            series, math.prod(tiling.block if tiling else grid), threshold
        )
        if tiling:
            return Tally.of(
                backend.shrink_blocks(series, tiling, threshold, self.p, precise=precise)
            )
        casorati = series.reshape(1, len(series), -1)
        return Tally.of(
            backend.shrink_singular_values(casorati, threshold, self.p, precise=precise)
        )
