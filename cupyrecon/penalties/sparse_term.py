"""Low rank plus a sparse term, which holds the small changes that low rank would smear."""

from dataclasses import dataclass, field
from typing import Self

from cupyrecon.backend.blur import blur_matrices
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array
from cupyrecon.penalties.low_rank import LowRank

SPARSE = "sparse"  # in the penalty's memory
# Pixels: several times a lesion's radius, so that it cannot raise its own bar. From 7 to 11, what
# lesions in cines keep is the same within 0.01.
_NEIGHBOURHOOD = 8.0
_NO_LIMIT = 1e6  # squared thresholds: before any level is known, nothing stands out
_LEAST_LIMIT = 1e-2  # squared thresholds: where nothing is removed, rounding must not stand out


@dataclass(frozen=True)
class LowRankPlusSparse(LowRank):
    """x = L + S, where only L is held to low rank.

    A change of a few pixels in one frame adds one to the rank of its block, whatever its shape
    there. So low rank spreads it along the directions that were not sampled, and dims it. S takes
    such changes out of the blocks. Each iteration sets

        L = shrink(x − S),   S = max(0, 1 − (cutoff / z)²) · (x − L).

    z is the mean of x − L over a voxel and its neighbours, in one frame or in five, over the RMS
    that such means have around that place in all frames. So S has a higher bar where tissue moves.

    blur: the matrices that average over that neighbourhood.
    cutoff: 0 leaves S out.
    """

    blur: list[Array] = field(kw_only=True)
    cutoff: float = field(kw_only=True)

    @classmethod
    def around(cls, low_rank: LowRank, series: Array, cutoff: float) -> Self:
        """For arrays that are like `series`."""
        blur = blur_matrices(low_rank.backend, series.shape[1:], _NEIGHBOURHOOD, series.dtype)
        return cls(**vars(low_rank), blur=blur, cutoff=cutoff)

    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        if not self.cutoff:
            return super().shrink(field, threshold, iteration)
        backend, x, memory = self.backend, field[0], self.memory
        if SPARSE not in memory:
            memory[SPARSE] = backend.xp.zeros_like(x)
        backend.set_sparse_aside(x, memory[SPARSE])
        penalty = super().shrink(field, threshold, iteration)
        # Each kind of block removes its own amount. Levels are kept in squared thresholds, so that
        # they follow the continuation.
        name, unit = f"levels {iteration * self.passes % len(self.kinds)}", threshold**2
        levels, least = (
            (memory[name], _LEAST_LIMIT)
            if name in memory
            else (backend.xp.zeros_like(x[0]), _NO_LIMIT)
        )
        # What stands out counts as the level itself. More would hide it; with less, the level would
        # fall, more would stand out, and so on.
        ratio = self.cutoff**2
        powers = backend.keep_sparse(
            x, memory[SPARSE], levels, unit * ratio, unit * least, 1 / ratio
        )
        memory[name] = backend.multiply(1 / (unit * len(x)), backend.along_axes(powers, self.blur))
        return penalty
