"""What every reconstruction method offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from cupyrecon.backend.terms import Array
from cupyrecon.operators.base import LeastSquares
from cupyrecon.parameters import Parameters, number, parameter, whole
from cupyrecon.solvers.base import Solver
from cupyrecon.solvers.driver import iterate


@dataclass(frozen=True, kw_only=True)
class Method(Parameters, ABC):
    """A frozen set of parameters. Those left as None are chosen from the data.

    Weights and thresholds are for the image scaled to an RMS of 1, so they have no units.
    """

    name: ClassVar[str]
    for_still_images: ClassVar[bool] = False

    noise: float | None = parameter(
        None, number(0), "the noise deviation in one sample, over the image's RMS"
    )
    iterations: int | None = parameter(None, whole(1), "the most iterations to run")
    tolerance: float | None = parameter(
        None, number(0), "stop, once continuation is over, when the image changes by less than this"
    )
    continuation: float | None = parameter(
        None, number(1), "how many times too high the thresholds start"
    )

    @abstractmethod
    def resolved(self, problem: LeastSquares) -> Self:
        """This method with every automatic value filled in."""

    @abstractmethod
    def assemble(self, problem: LeastSquares) -> Solver:
        """The solver for `problem`, from a resolved method."""

    def working_series(self) -> int:
        """How many arrays of the image's size a run holds at once, or a little more."""
        return 22  # for ADMM with two splits and conjugate gradients

    def filled(self, **automatic: Any) -> Self:
        """With `automatic` values in the fields that are None."""
        return replace(self, **{k: v for k, v in automatic.items() if getattr(self, k) is None})

    def as_params(self) -> dict[str, Any]:
        return {"method": self.name} | {name: getattr(self, name) for name in self.names()}


def known(value: Any) -> Any:
    """A field of a resolved method, which is never None."""
    assert value is not None
    return value


def quick_solve(method: Method, problem: LeastSquares) -> Array:
    """The problem's unknown by a resolved method, with nothing watched or recorded."""
    solver = method.assemble(problem)
    iterate(solver, known(method.iterations), known(method.tolerance))
    return solver.image()


def trusted_noise(problem: LeastSquares) -> float:
    """The measured noise if there are several coils; with one, fine detail passes for noise."""
    return problem.statistics.noise if problem.statistics.coils > 1 else 0.0
