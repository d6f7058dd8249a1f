"""Optical flow from every frame of a series to their common mean, from coarse to fine.

Contrast that changes must not pass for motion. So a frame is compared with the mean in small
windows, each with its own gain and offset, which fits any edge between two tissues exactly. A
window that still fits badly, in that frame or in the others, counts for little.
"""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import FLOW_CELL, Array, FlowEquations, HostArray, Shape
from cupyrecon.motion.fields import averaged, in_units_of, interpolated, spacing, warped
from cupyrecon.motion.smoothness import Smoothness

# Intensities are over the body's mean. benchmarks/registration.py shows what these constants give.
_AIR = 0.1
_ANTIALIAS = 0.5  # voxels of a level
_BESIDE = 0.23  # the weight of a window's outer cells, for a deviation of 2.5 voxels
_RIDGE = 1e-4  # above the rounding of a variance in single precision
_MISFIT = 0.04  # what a good match leaves, RMS
# Detail is what a blur of this many voxels removes. Unless it is faint, it is given one contrast.
_LOCAL, _FAINT, _CONTRAST = 1.5, 0.05, 0.25
_COARSEST_SIDE = 7  # voxels
_COARSE_STEPS = 5


@dataclass(frozen=True)
class Level:
    """One resolution at which the field is improved.

    reduction: its voxel's side, in the image's voxels.
    steps: of Gauss and Newton's method.
    stiffness: a factor on the prior, beside reduction². At low resolution a bolus looks most like
        motion, so the field is nearly rigid there.
    """

    reduction: int
    steps: int
    stiffness: float = 1.0


def coarse_levels(grid: Shape) -> list[Level]:
    """Those with a reduction of 4 or more, which find a deep breath."""
    side = sorted(grid)[-2]
    reductions = [2**n for n in range(side.bit_length(), 1, -1) if side / 2**n >= _COARSEST_SIDE]
    return [Level(reduction, _COARSE_STEPS) for reduction in reductions]


def nodes_of(grid: Shape, reduction: int = 1) -> Shape:
    """A thin axis keeps its detail: it has two nodes at every level, if it has room for them."""
    finest = (max(1, round(size / FLOW_CELL)) for size in grid)
    return tuple(max(min(count, 2), round(count / reduction)) for count in finest)


class Flow:
    """The field of a series of `magnitudes`, which starts at 0 or from an earlier `field`.

    Its mean over frames is 0, so the common position is the mean one.
    """

    def __init__(self, magnitudes: Array, backend: Backend, field: Array | None = None) -> None:
        self._magnitudes, self.backend, self.grid = magnitudes, backend, magnitudes.shape[1:]
        mean = backend.to_host(backend.mean_frame(magnitudes))[0].astype(float)
        self._gain = float(mean.sum() / (mean**2).sum()) if mean.any() else 1.0
        self._is_body = backend.to_device(self._gain * mean >= _AIR * mean.any(), magnitudes.dtype)
        at_rest = np.zeros((len(magnitudes), len(self.grid), *[1] * len(self.grid)))
        self.field = backend.to_device(at_rest, magnitudes.dtype) if field is None else field

    def body(self, nodes: Shape) -> HostArray:
        """Each node's share of the body."""
        shares = self.backend.to_host(averaged(self._is_body, nodes, 0.5, self.backend))
        return np.asarray(shares / shares.sum())

    def images(self, reduction: int) -> Array:
        """The frames at a level's resolution, scaled for a body of intensity 1."""
        size = tuple(FLOW_CELL * count for count in nodes_of(self.grid, reduction))
        images = averaged(self._magnitudes, size, _ANTIALIAS, self.backend)
        return self.backend.multiply(self._gain, images, out=images)

    def details(self, reduction: int) -> Array:
        """Those images as they are compared: their detail over its local RMS, so that bright edges
        do not outvote the others."""
        backend, detail = self.backend, self.images(reduction)
        grid = detail.shape[1:]
        backend.add_product(detail, -1.0, averaged(detail, grid, _LOCAL, backend))
        power = averaged(backend.multiply(detail, detail), grid, _LOCAL, backend)
        backend.add_product(power, 1.0, backend.to_device(np.array(_FAINT**2), power.dtype))
        backend.multiply(backend.inverse_root(power, _FAINT), detail, out=detail)
        return backend.multiply(_CONTRAST, detail, out=detail)

    def equations(self, images: Array, field: Array | None) -> FlowEquations:
        """Of a level's `images`, after they are warped by `field`."""
        backend = self.backend
        if field is not None:
            shifts = in_units_of(images.shape[1:], field, self.grid, backend)
            images = warped(images, shifts, backend)
        return backend.flow_equations(images, backend.mean_frame(images)[0], _BESIDE, _RIDGE)

    def _weights(self, residual: Array) -> Array:
        """m² / (m² + e)², for m = `_MISFIT`. Half of a window's e is its mean over all frames."""
        backend = self.backend
        misfit = backend.multiply(0.5, residual)
        backend.add_product(misfit, 0.5, backend.mean_frame(residual))
        backend.add_product(misfit, 1.0, backend.to_device(np.array(_MISFIT**2), misfit.dtype))
        root = backend.inverse_root(misfit, _MISFIT)
        root = backend.multiply(_MISFIT, backend.multiply(root, root))
        return backend.multiply(root, root)

    def improve(self, level: Level) -> None:
        """The level must be no coarser than the field so far."""
        backend, images = self.backend, self.details(level.reduction)
        nodes = nodes_of(self.grid, level.reduction)
        stiffness = level.stiffness * level.reduction**2
        field, body = interpolated(self.field, nodes, backend), self.body(nodes)
        # The equations are for a shift in the level's voxels, and the field is in the image's.
        per_voxel = 1 / spacing(images.shape[1:], self.grid).reshape(-1, 1)
        slope_unit = backend.to_device(per_voxel, field.dtype)
        curvature_unit = backend.to_device(per_voxel[:, None] * per_voxel, field.dtype)
        for _ in range(level.steps):
            curvature, slope, residual, _ = self.equations(images, field)
            weights = self._weights(residual)[:, None]
            curvature = backend.multiply(
                curvature_unit, backend.multiply(weights[:, None], curvature)
            )
            slope = backend.multiply(slope_unit, backend.multiply(weights, slope))
            prior = Smoothness(field, self.grid, body, stiffness, backend)
            backend.add_product(field, 1.0, prior.step(field, curvature, slope))
            backend.add_product(field, -1.0, backend.mean_frame(field))
        self.field = field
