"""Sums whose terms are still on the device."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.algebra import Algebra
from cupyrecon.backend.terms import Array, HostArray


@dataclass(frozen=True)
class Tally:
    """constant + Σ weight · scalar, over 0-d arrays of one type.

    Each operation on a scalar would cost a GPU a launch. So they are only noted here, and done on
    the host by `totals`. A tally must be the left side of a sum.
    """

    constant: float = 0.0
    terms: tuple[tuple[float, Array], ...] = ()

    @classmethod
    def of(cls, scalar: Array) -> "Tally":
        return cls(0.0, ((1.0, scalar),))

    def __add__(self, other: "Tally | Array") -> "Tally":
        other = other if isinstance(other, Tally) else Tally.of(other)
        return Tally(self.constant + other.constant, self.terms + other.terms)

    def __mul__(self, factor: float) -> "Tally":
        terms = tuple((weight * factor, scalar) for weight, scalar in self.terms)
        return Tally(self.constant * factor, terms)

    def __truediv__(self, divisor: float) -> "Tally":
        return self * (1 / divisor)


def totals(tallies: Sequence[Tally], backend: Algebra) -> HostArray:
    """Their values, in one transfer."""
    scalars = [scalar for tally in tallies for _, scalar in tally.terms]
    stacked = scalars[0][None] if len(scalars) == 1 else backend.xp.stack(scalars)
    values = iter(backend.to_host(stacked).tolist())
    return np.array(
        [t.constant + sum(weight * next(values) for weight, _ in t.terms) for t in tallies]
    )
