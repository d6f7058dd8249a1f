"""What solvers ask of a penalty."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from cupyrecon.backend.base import Backend
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array
from cupyrecon.operators.transforms import Transform


def for_exponent(weight: float, p: float, new_p: float, typical: float) -> float:
    """The weight that, with `new_p`, shrinks a value of the `typical` size by as much."""
    return float(typical * (weight / typical) ** ((2 - p) / (2 - new_p)))


@dataclass(frozen=True)
class Penalty(ABC):
    """weight^(2−p) · Σ|v|ᵖ/p, over magnitudes v that a subclass takes from G x.

    So `weight` is a threshold: p-shrinkage with a unit step zeroes what is smaller.
    """

    transform: Transform
    weight: float
    p: float
    # What the penalty keeps between iterations. A checkpoint holds it.
    memory: dict[str, Array] = field(default_factory=dict, kw_only=True, compare=False)

    @property
    def backend(self) -> Backend:
        return self.transform.backend

    def threshold(self, step: float) -> float:
        """The threshold of the proximal map of step × this penalty."""
        return float(self.weight * step ** (1 / (2 - self.p)))

    def stiffness(self, threshold: float) -> float:
        """1 / step, for the step that has this threshold."""
        return float((self.weight / threshold) ** (2 - self.p))

    @abstractmethod
    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        """Shrink `field`, shaped as G x, in place. Returns step × the penalty of the result."""
