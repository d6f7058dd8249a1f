"""The concave penalties of Parekh and Selesnick (2017), on entries or on singular values."""

from dataclasses import dataclass

from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array, squared
from cupyrecon.penalties.base import Penalty


@dataclass(frozen=True)
class Concave(Penalty):
    """weight · Σφ(v; a), on a stack of matrices. Its slope at 0 is that of p = 1."""

    a: float
    kind: str
    on_singular_values: bool

    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        def rule(squares: Array) -> tuple[Array, Array]:
            return self.backend.concave_gains(squares, threshold, self.a, self.kind)

        if self.on_singular_values:
            return Tally.of(self.backend.scale_singular_values(field[0], rule, precise=True))
        gains, penalty = rule(squared(field))
        field *= gains
        return Tally.of(penalty)
