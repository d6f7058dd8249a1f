"""Separable nonlinear least squares, for many voxels at once.

    min over θ and a of ‖y − Φ(θ) a‖²

The amplitudes a are eliminated in closed form, which is variable projection (Golub and Pereyra,
1973). θ takes Levenberg-Marquardt steps, with Kaufman's (1975) Jacobian.
"""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import Array
from cupyrecon.fitting.curves import Curves
from cupyrecon.fitting.linear import Matrix, Vector, combined, dot, energy, gram_of, solve_free
from cupyrecon.fitting.model import ranges_of
from cupyrecon.fitting.search import search

DIFFERENCE = 1e-7  # of a place, for derivatives: near the root of double precision's rounding
_MOST_STEPS = 40  # an exponential takes a few. A voxel that needs more than this has no clear fit
# A step that would gain less than this share of the cost is the last. With ten frames it is a
# twentieth of a standard deviation, and the error after it far less.
_SETTLED_GAIN = 2e-4
_SETTLED_STEP = 1e-7  # ends a fit to data with no noise
_LONGEST_STEP = 0.15  # of a range: the search has found the basin already


@dataclass(frozen=True)
class LinearFit:
    """The best amplitudes at some places, and how the fit changes about there."""

    places: Array  # (parameters, voxels)
    curves: Vector
    gram: Matrix
    amplitudes: Vector
    residual: Array  # (frames, voxels)
    cost: Array

    @classmethod
    def at(cls, curves: Curves, y: Array, places: Array) -> "LinearFit":
        own = curves.at(places)
        gram = gram_of(own)
        amplitudes = curves.amplitudes(gram, [dot(curve, y) for curve in own])
        residual = y - combined(amplitudes, own)
        return cls(places, own, gram, amplitudes, residual, energy(residual))

    def derivatives(self, curves: Curves, is_free: Vector | None) -> tuple[Vector, list[Vector]]:
        """For each parameter: the part of the signal's derivative that no change of the free
        amplitudes can make up for; and the change that makes up for the rest."""
        columns, changes = [], []
        # A curve that is the same in all voxels depends on no parameter.
        varying = [k for k, own in enumerate(self.curves) if own.shape[1] == len(self.cost)] or [0]
        for n in range(len(self.places)):
            moved = self.places.copy()
            moved[n] += DIFFERENCE
            beside = curves.at(moved)
            slope = combined(
                [self.amplitudes[k] * (1 / DIFFERENCE) for k in varying],
                [beside[k] - self.curves[k] for k in varying],
            )
            change = solve_free(self.gram, [dot(own, slope) for own in self.curves], is_free)
            columns.append(slope - combined(change, self.curves))
            changes.append(change)
        return columns, changes


def curvature_of(columns: Vector) -> Matrix:
    """Re JᴴJ, since the parameters are real."""
    return [[own.real for own in row] for row in gram_of(columns)]


def _local_model(curves: Curves, y: Array, places: Array) -> Array:
    """Stacked along the first axis: the cost, the downhill gradient, and the curvature's rows."""
    fit = LinearFit.at(curves, y, places)
    columns, _ = fit.derivatives(curves, curves.free_amplitudes(fit.amplitudes))
    gradient = [dot(own, fit.residual).real for own in columns]
    curvature = [own for row in curvature_of(columns) for own in row]
    return curves.xp.stack([fit.cost, *gradient, *curvature])


def _step(curves: Curves, places: Array, local: Array, damping: Array) -> tuple[Array, Array]:
    """The next places, and whether the step to them is the last."""
    xp, ranges = curves.xp, ranges_of(curves.model)
    count = len(ranges)
    cost, gradient = local[0], [local[1 + n] for n in range(count)]
    curvature = [[local[1 + count * (1 + j) + k] for k in range(count)] for j in range(count)]
    is_free = []
    for n, (own, slope) in enumerate(zip(ranges, gradient, strict=True)):
        curvature[n][n] = curvature[n][n] * (1 + damping)
        is_held = ((places[n] <= 0) & (slope < 0)) | ((places[n] >= 1) & (slope > 0))
        is_free.append(~is_held | own.periodic)
    step = solve_free(curvature, gradient, is_free)
    longest = xp.abs(xp.stack(step)).max(axis=0)
    is_last = (combined(step, gradient) <= _SETTLED_GAIN * cost) | (longest < _SETTLED_STEP)
    share = _LONGEST_STEP / xp.maximum(longest, _LONGEST_STEP)
    moved = [places[n] + share * step[n] for n in range(count)]
    inside = [
        place - xp.floor(place) if own.periodic else xp.clip(place, 0, 1)
        for place, own in zip(moved, ranges, strict=True)
    ]
    # A long step that gains little runs along a flat valley, and may overshoot.
    is_safe = ~is_last | (longest < _LONGEST_STEP / 10)
    return xp.where(is_safe, xp.stack(inside), places), is_last


def _refine(curves: Curves, y: Array, start: Array) -> Array:
    """The places of the nearest minimum from `start`, (parameters, voxels); NaN if none is found.

    Voxels leave the batch as they settle.
    """
    xp = curves.xp
    found, voxels = np.nan * start, xp.arange(y.shape[1])
    places, local, damping = start, _local_model(curves, y, start), xp.zeros(y.shape[1])
    for _ in range(_MOST_STEPS):
        trial, is_last = _step(curves, places, local, damping)
        found[:, voxels] = xp.where(is_last, trial, np.nan)
        is_going = curves.backend.to_host(~is_last & xp.isfinite(local[0]))
        going = curves.backend.to_device(np.flatnonzero(is_going))
        if not len(going):
            break
        if len(going) < len(voxels):
            y, places, local, trial = (xp.take(a, going, axis=1) for a in (y, places, local, trial))
            curves, voxels, damping = curves.of_voxels(going), voxels[going], damping[going]
        tried = _local_model(curves, y, trial)
        is_better = tried[0] <= local[0]
        places, local = xp.where(is_better, trial, places), xp.where(is_better, tried, local)
        damping = xp.where(is_better, damping / 3, xp.maximum(4 * damping, 0.5))
    return found


def best_fit(curves: Curves, y: Array, start: Array | None = None) -> LinearFit:
    """The fit at the minimum nearest to `start`, or else to the best place of the coarse search."""
    start = search(curves, y)[0] if start is None else start
    return LinearFit.at(curves, y, _refine(curves, y, start))
