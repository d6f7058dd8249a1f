"""Maps with their sensitivity to noise, before the noise level is known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array, squared
from cupyrecon.fitting.curves import Curves
from cupyrecon.fitting.fitter import DIFFERENCE, LinearFit, curvature_of
from cupyrecon.fitting.linear import Vector, combined, energy, solve
from cupyrecon.fitting.model import maps_at, ranges_of

# From a map's derivative by the fitted data, (frames, voxels), to its variance at unit noise.
Variance = Callable[[Array], Array]

_EDGE = 1e-6  # a place this near 0 or 1 is on the bound


@dataclass(frozen=True)
class Estimates:
    """Every array is (voxels,)."""

    values: Mapping[str, Array]
    variances: Mapping[str, Array]  # if the noise has a variance of 1
    # How far a map would move over the range of a parameter that ended on a bound; otherwise 0.
    held_back: Mapping[str, Array]
    # Where a second fit is nearly as good: how far its values differ, and by how much it is worse.
    rivals: Mapping[str, Array]
    lead: Array
    cost: Array  # the residual's energy, scaled so that its mean is noise variance × freedom
    misfit: Array  # ‖residual‖ / ‖data‖
    evidence: Array  # the energy that the last curve explains, and the others cannot
    energy: Array  # of the data

    def mapped(self, change: Callable[..., Array], *others: "Estimates") -> "Estimates":
        """With change(own, *theirs) for each array."""
        changed: dict[str, Any] = {}
        for name in (field.name for field in fields(self)):
            each = [getattr(one, name) for one in (self, *others)]
            if isinstance(each[0], Mapping):
                changed[name] = {key: change(*(own[key] for own in each)) for key in each[0]}
            else:
                changed[name] = change(*each)
        return replace(self, **changed)


def joined(parts: Sequence[Estimates]) -> Estimates:
    """Of chunks that are on the host."""
    return parts[0].mapped(lambda *arrays: np.concatenate(arrays), *parts[1:])


def _by_amplitudes(
    curves: Curves, fit: LinearFit, values: Mapping[str, Array]
) -> dict[str, Vector]:
    """Each map's gradient g, so that it changes by Re Σ conj(gₖ) δaₖ."""
    gradients: dict[str, Vector] = {name: [] for name in values}
    size = combined([1.0] * len(fit.amplitudes), [abs(own) for own in fit.amplitudes])
    step = DIFFERENCE * curves.xp.where(size > 0, size, 1.0)
    for k, amplitude in enumerate(fit.amplitudes):
        slopes = dict.fromkeys(values, 0.0)
        for direction in (1, 1j) if amplitude.dtype.kind == "c" else (1,):
            moved = [*fit.amplitudes[:k], amplitude + direction * step, *fit.amplitudes[k + 1 :]]
            for name, value in maps_at(curves.model, fit.places, moved, curves.xp).items():
                slopes[name] = slopes[name] + direction * (value - values[name]) / step
        for name in values:
            gradients[name].append(slopes[name])
    return gradients


def _by_places(curves: Curves, fit: LinearFit, values: Mapping[str, Array]) -> dict[str, Vector]:
    gradients: dict[str, Vector] = {name: [] for name in values}
    for n in range(len(fit.places)):
        moved = fit.places.copy()
        moved[n] += DIFFERENCE
        for name, value in maps_at(curves.model, moved, fit.amplitudes, curves.xp).items():
            gradients[name].append((value - values[name]) / DIFFERENCE)
    return gradients


def estimates_of(
    curves: Curves, y: Array, fit: LinearFit, variance: Variance = energy
) -> Estimates:
    """To first order, a map changes by Re⟨w, δy⟩. That w comes from the normal equations, with
    every bound lifted, so that a value on a bound still has a deviation."""
    xp, values = curves.xp, maps_at(curves.model, fit.places, fit.amplitudes, curves.xp)
    columns, changes = fit.derivatives(curves, None)
    curvature, total = curvature_of(columns), energy(y)
    for n, row in enumerate(curvature):  # where a parameter has no effect, its variance is huge
        row[n] = row[n] + 1e-14 * total
    by_places = _by_places(curves, fit, values)
    by_amplitudes = _by_amplitudes(curves, fit, values) if curves.model.maps else None
    on_bound = [
        (abs(fit.places[n] - 0.5) > 0.5 - _EDGE) & (not own.periodic)
        for n, own in enumerate(ranges_of(curves.model))
    ]
    variances, held_back = {}, {}
    for name in values:
        slopes, weights, vectors = by_places[name], [], []
        if by_amplitudes:
            direct = by_amplitudes[name]
            conjugates = [own.conj() for own in direct]
            slopes = [
                s - combined(conjugates, c).real for s, c in zip(slopes, changes, strict=True)
            ]
            weights, vectors = solve(fit.gram, direct), fit.curves
        variances[name] = variance(
            combined([*solve(curvature, slopes), *weights], [*columns, *vectors])
        )
        held_back[name] = combined(on_bound, [abs(own) for own in slopes])
    last = [0.0] * (len(fit.curves) - 1) + [1.0]
    evidence = squared(fit.amplitudes[-1]) / solve(fit.gram, last)[-1].real
    none = xp.zeros_like(total)
    return Estimates(
        values,
        variances,
        held_back,
        rivals=dict.fromkeys(values, none),
        lead=none,
        cost=fit.cost,
        misfit=xp.sqrt(fit.cost / total),
        evidence=evidence,
        energy=total,
    )
