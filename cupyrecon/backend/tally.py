"""Sums whose terms are still on the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cupyrecon.backend.algebra import Algebra
from cupyrecon.backend.terms import Array, HostArray

# Partial sums, (rows, columns), and a weight for each column. A scalar is one row of one.
_Term: TypeAlias = tuple[tuple[float, ...], Array]


@dataclass(frozen=True)
class Tally:
    """constant + Σ weight · sum, over contiguous arrays of one type.

    Each operation on a scalar would cost a GPU a launch. So they are only noted here, and done on
    the host by `totals`. A tally must be the left side of a sum.
    """

    constant: float = 0.0
    terms: tuple[_Term, ...] = ()

    @classmethod
    def of(cls, sums: Array, weights: tuple[float, ...] = (1.0,)) -> "Tally":
        return cls(0.0, ((weights, sums),))

    def __add__(self, other: "Tally | Array") -> "Tally":
        other = other if isinstance(other, Tally) else Tally.of(other)
        return Tally(self.constant + other.constant, self.terms + other.terms)

    def __mul__(self, factor: float) -> "Tally":
        terms = ((tuple(w * factor for w in weights), sums) for weights, sums in self.terms)
        return Tally(self.constant * factor, tuple(terms))

    def __truediv__(self, divisor: float) -> "Tally":
        return self * (1 / divisor)


def totals(tallies: Sequence[Tally], backend: Algebra) -> HostArray:
    """Their values, in one transfer."""
    arrays = [sums.reshape(-1) for tally in tallies for _, sums in tally.terms]
    joined = backend.to_host(arrays[0] if len(arrays) == 1 else backend.xp.concatenate(arrays))
    pieces = iter(np.split(joined.astype(float), np.cumsum([array.size for array in arrays])))

    def value_of(weights: tuple[float, ...]) -> float:
        columns = next(pieces).reshape(-1, len(weights)).sum(axis=0).tolist()
        return float(sum(w * column for w, column in zip(weights, columns, strict=True) if w))

    with np.errstate(invalid="ignore"):  # a run that diverges is told by its totals
        return np.array([t.constant + sum(value_of(w) for w, _ in t.terms) for t in tallies])
