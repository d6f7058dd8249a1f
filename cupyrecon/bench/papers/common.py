"""What an experiment returns, and the search that tunes a method against the truth."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cupyrecon.backend.terms import HostArray


@dataclass(frozen=True)
class Row:
    what: str
    ours: str
    printed: str = "–"
    met: bool | None = None  # None where there is no target


@dataclass(frozen=True)
class Findings:
    title: str  # it names any stand-in data
    rows: Sequence[Row]
    axes: tuple[str, str] = ("", "")
    curves: dict[str, tuple[Sequence[float] | HostArray, Sequence[float] | HostArray]] = field(
        default_factory=dict
    )


def climb(
    score: Callable[..., float], start: Sequence[float], factors: Sequence[float], least_gain: float
) -> tuple[float, list[float]]:
    """The best `score(*values)` found by multiplying or dividing one value at a time; and those."""

    def values(steps: tuple[int, ...]) -> list[float]:
        return [
            float(value) for value in np.multiply(start, np.power(factors, np.array(steps, float)))
        ]

    scored, best = functools.cache(lambda steps: score(*values(steps))), (0,) * len(start)
    while True:
        moves = np.concatenate([np.eye(len(start), dtype=int), -np.eye(len(start), dtype=int)])
        nearby = max((tuple(map(int, best + move)) for move in moves), key=scored)
        if not scored(nearby) > scored(best) + least_gain:  # NaN stops it too
            return scored(best), values(best)
        best = nearby
