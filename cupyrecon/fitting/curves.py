"""A model's curves on a backend, for the voxels in hand."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array
from cupyrecon.fitting.linear import Matrix, Vector, solve, solve_within
from cupyrecon.fitting.model import SignalModel, parameters_at


@dataclass(frozen=True)
class Curves:
    model: SignalModel
    times: Array  # (frames, 1)
    backend: Backend
    known: Mapping[str, Array] = field(default_factory=dict)  # further arguments, (voxels,)
    # (order, frames), with orthonormal rows. The data are then coefficients, and so are the curves.
    projection: Array | None = None

    @property
    def xp(self) -> Any:
        return self.backend.xp

    def at(self, places: Array) -> Vector:
        """Each is (frames, voxels or 1), for `places` of (parameters, voxels)."""
        xp, curves = self.xp, []
        parameters = parameters_at(self.model, places, xp)
        for own in self.model.curves(xp, self.times, **parameters, **self.known):
            if getattr(own, "shape", ())[:-1] != (len(self.times),):  # as a constant is
                own = own * xp.ones(self.times.shape)
            curves.append(self.projected(own))
        return curves

    def projected(self, values: Array) -> Array:
        return values if self.projection is None else self.xp.tensordot(self.projection, values, 1)

    def of_voxels(self, chosen: Array) -> "Curves":
        return replace(self, known={name: own[chosen] for name, own in self.known.items()})

    def amplitudes(self, gram: Matrix, right: Vector) -> Vector:
        """Those that fit best, from ΦᴴΦ and Φᴴy."""
        bounds = self.model.amplitude_ranges
        return solve_within(gram, right, bounds, self.xp) if bounds else solve(gram, right)

    def free_amplitudes(self, amplitudes: Vector) -> Vector | None:
        """Which are not on a bound; None if there are no bounds."""
        if not (bounds := self.model.amplitude_ranges):
            return None
        return [(a > low) & (a < high) for a, (low, high) in zip(amplitudes, bounds, strict=True)]
