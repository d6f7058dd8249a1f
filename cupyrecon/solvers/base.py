"""What every solver offers, and the continuation that most of them share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from cupyrecon.backend.base import Backend
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.penalties.base import Penalty

Limit = Literal["own limit", "given limit"]  # on the iterations: automatic, or set by the user


@dataclass(frozen=True)
class Continuation:
    """Thresholds start `factor` times too high, and reach their values after `length` iterations.

    They fall geometrically; or, with `haste` above 1, quickly at first and slowly near the end.
    """

    factor: float = 1.0
    length: int = 0
    haste: float = 1.0

    def __call__(self, iteration: float) -> float:
        return float(self.factor ** (self.remaining(iteration) ** self.haste))

    def remaining(self, iteration: float) -> float:
        """The share of its length."""
        return max(0, 1 - iteration / self.length) if self.length else 0


class Report(NamedTuple):
    """Of one iteration."""

    cost: Tally
    change: Tally  # ‖change of x‖²
    size: Tally  # ‖x‖²


class Solver(ABC):
    """A step depends on nothing but `state`, `scalars` and the penalties' memories."""

    steers_by_reviews = False  # `settled` changes its course, and does not only end it

    def __init__(
        self, backend: Backend, penalties: Sequence[Penalty], continuation: Continuation
    ) -> None:
        self.backend, self.penalties, self.continuation = backend, penalties, continuation
        self.state: dict[str, Array] = {}
        self.scalars: dict[str, float] = {}

    @abstractmethod
    def step(self, iteration: int) -> Report:
        """One iteration. It does not wait for the device."""

    @abstractmethod
    def image(self) -> Array:
        """The estimate so far."""

    def parts(self) -> dict[str, Array]:
        """The named terms that the image is the sum of, if there are several."""
        return {}

    def decisions(self) -> dict[str, bool]:
        """The method's automatic parameters that were settled during the run, by name."""
        return {}

    def expected_iterations(self, done: int) -> int | None:
        """In all, if it means to stop before its limit."""
        return None

    def unfinished(self) -> Limit | None:
        """What cut it short, if it can tell that the image was still improving."""
        return None

    def settled(self, changes: HostArray, tolerance: float) -> bool:
        """Whether to stop, given ‖Δx‖/‖x‖ by iteration. Called every few iterations."""
        return len(changes) > self.continuation.length + 2 and bool(changes[-1] < tolerance)
