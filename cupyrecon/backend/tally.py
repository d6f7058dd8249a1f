"""Sums whose terms are still on the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cupyrecon.backend.algebra import Algebra
from cupyrecon.backend.terms import Array, HostArray

# A weight and a scalar; or two weights, and the two sums of each block of a kernel: (blocks, 2).
_Term: TypeAlias = tuple[tuple[float, ...], Array]


@dataclass(frozen=True)
class Tally:
    """constant + Σ weight · sum, over arrays of one type.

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
    """Their values, in one transfer. Blocks' sums must be of equally many blocks."""
    arrays = {id(sums): sums for tally in tallies for _, sums in tally.terms}
    scalars = [key for key, sums in arrays.items() if not sums.ndim]
    pairs = [key for key, sums in arrays.items() if sums.ndim]
    pieces = [arrays[key][None] for key in scalars]
    if pairs:
        pieces.append(backend.column_sums(backend.xp.stack([arrays[key] for key in pairs])).ravel())
    joined = pieces[0] if len(pieces) == 1 else backend.xp.concatenate(pieces)
    numbers = iter(backend.to_host(joined).tolist())
    values = {key: [next(numbers)] for key in scalars}
    values |= {key: [next(numbers), next(numbers)] for key in pairs}

    def value_of(weights: tuple[float, ...], sums: Array) -> float:
        return float(sum(w * own for w, own in zip(weights, values[id(sums)], strict=True)))

    return np.array([t.constant + sum(value_of(*term) for term in t.terms) for t in tallies])
