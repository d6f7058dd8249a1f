"""The formulas by which k-t SLR chooses its weights and blocks from a scan.

Their constants are data. `defaults.RULES` holds today's, and each edition's recipe holds those of
its pilot reconstructions.
"""

import math
from dataclasses import dataclass, replace

from cupyrecon.backend.terms import Shape
from cupyrecon.operators.base import LeastSquares, Statistics


@dataclass(frozen=True)
class PowerLaw:
    """weight = hypot(floor, factor · noise^a · coverage^b · …) · detail^c · frames^d.

    Each quantity is taken over a typical value. The floor is what exact data still needs.
    """

    floor: float
    factor: float
    noise: float
    coverage: float
    coils: float  # unfolding coils magnifies noise
    sample_weight: float  # oversampled readouts average it out
    fill: float  # air lowers the image's RMS, and so makes everything else look larger
    detail: float  # an image with more of it has more to lose
    frames: float  # with more of them, low rank does more of the work
    still: float  # a further factor for a single frame

    def __call__(self, statistics: Statistics, frames: int) -> float:
        noise = statistics.noise / 0.01
        detail = max(statistics.detail, 0.03, 0.005 * noise) / 0.2
        for_noise = (
            self.factor
            * noise**self.noise
            * (statistics.coverage / 0.16) ** self.coverage
            * statistics.coils ** (self.coils * statistics.sample_weight)
            * statistics.sample_weight**self.sample_weight
        )
        for_noise *= (statistics.fill / 0.4) ** self.fill
        weight = math.hypot(self.floor, for_noise) * detail**self.detail
        return float(
            weight * ((frames + 3) / 22) ** self.frames * (self.still if frames == 1 else 1)
        )


@dataclass(frozen=True, kw_only=True)
class WeightRules:
    rank: PowerLaw
    tv: PowerLaw
    most_tv: float  # the largest weight of total variation, over the noise
    coefficient_rank: float  # a factor on `rank`, for the coefficient images of a basis
    coefficient_gradient: float  # the typical gradient in those images

    def __call__(self, problem: LeastSquares, noise: float) -> tuple[float, float]:
        """The weights of low rank (p = ½) and of total variation (p = 1), for this `noise`."""
        statistics, frames = replace(problem.statistics, noise=noise), problem.shape[0]
        rank = self.rank(statistics, frames)
        most_tv = max(self.most_tv * noise, self.tv(replace(statistics, noise=0), frames))
        if problem.frames.are_coefficients:
            # Each has many frames' samples, so exact data needs no floor. The weight stays under
            # that of a Laplace prior on the gradients: noise² / their size.
            rank *= self.coefficient_rank
            most_tv = min(self.most_tv * noise, noise**2 / self.coefficient_gradient)
        return rank, min(self.tv(statistics, frames), most_tv)


def _side(voxels: float, grid: Shape) -> int:
    return round(math.pow(voxels, 1 / len(grid)))


@dataclass(frozen=True, kw_only=True)
class BlockRules:
    """The sizes of the blocks that are held to low rank."""

    small_voxels: int
    large_voxels: tuple[int, int]  # the fewest and most in a large block
    most_entries: int  # frames × voxels, above which a large block shrinks
    band_sides: tuple[int, int]  # in the Haar bands: for a 2-D grid, and a 3-D one
    patch_sides: Shape  # for a still image
    voxels_per_curve: Shape  # for a basis
    coefficient_passes: int  # shrinkages in each iteration, with a basis

    def _large_voxels(self, frames: int) -> float:
        fewest, most = self.large_voxels
        return min(most, max(fewest, self.most_entries / frames))

    def paired_sides(self, frames: int, grid: Shape) -> tuple[int, int]:
        """A large block, of an eighth of a 2-D grid's side, and a small one for the Haar bands."""
        fitting = max(self.large_voxels[0], math.prod(grid) / 64)
        voxels = min(self._large_voxels(frames), fitting)
        return _side(voxels, grid), self.band_sides[len(grid) != 2]

    def three_sides(self, frames: int, grid: Shape) -> Shape:
        """Small, middling and large blocks, in geometric steps."""
        small, large = self.small_voxels, self._large_voxels(frames)
        return tuple(_side(voxels, grid) for voxels in (small, small**0.5 * large**0.5, large))

    def coefficient_sides(self, curves: int, grid: Shape) -> Shape:
        """For the few images of a basis. Only a block with few tissues has a rank below theirs."""
        sizes = (max(4, curves) * each for each in self.voxels_per_curve)
        return tuple(_side(min(self.large_voxels[1], voxels), grid) for voxels in sizes)


@dataclass(frozen=True, kw_only=True)
class Rules:
    weights: WeightRules
    heavy_solver: str = "heavy-ball"  # for a series in blocks
    paced_weights: WeightRules | None = None  # in place of `weights`, for that solver
    blocks: BlockRules
    first_threshold: float  # where continuation starts, for an image of RMS 1
    least_continuation: float  # the smallest factor by which low rank's threshold starts too high
    fewest_heavy_ball_iterations: int  # a shorter run takes Nesterov's momentum
