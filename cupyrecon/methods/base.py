"""What every reconstruction method offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from cupyrecon.backend.terms import Array
from cupyrecon.operators.base import LeastSquares
from cupyrecon.parameters import Parameters, number, parameter, whole, with_parameters_listed
from cupyrecon.solvers.base import Solver
from cupyrecon.solvers.driver import iterate


@with_parameters_listed
@dataclass(frozen=True, kw_only=True)
class Method(Parameters, ABC):
    """A regulariser R and its solver, for the problem min ½‖A x − y‖² + R(x).

    It is the base of `KtSLR` and the other methods, which all take the parameters below. One that
    is left as None is chosen from the data. Weights and thresholds are for the image scaled to an
    RMS of 1, so they have no units.

    >>> import cupyrecon as cr
    >>> isinstance(cr.KtSLR(iterations=100), cr.Method)
    True
    """

    name: ClassVar[str]
    for_still_images: ClassVar[bool] = False

    noise: float | None = parameter(
        None,
        number(0),
        "the noise's standard deviation in a k-space sample, over the image's RMS",
    )
    iterations: int | None = parameter(None, whole(1), "the most iterations to run")
    tolerance: float | None = parameter(
        None,
        number(0),
        "stop, once continuation is over, at a relative change ‖Δx‖/‖x‖ below this",
    )
    continuation: float | None = parameter(
        None, number(1), "the factor by which thresholds start above their final values"
    )

    @abstractmethod
    def resolved(self, problem: LeastSquares) -> Self:
        """This method with every automatic value filled in."""

    @abstractmethod
    def assemble(self, problem: LeastSquares) -> Solver:
        """The solver for `problem`, from a resolved method."""

    def finished(self, problem: LeastSquares, x: Array) -> Array:
        """The result, from the solver's estimate `x`, which is left as it is."""
        return x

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
    return method.finished(problem, solver.image())


def trusted_noise(problem: LeastSquares) -> float:
    """The measured noise if there are several coils; with one, fine detail passes for noise."""
    return problem.statistics.noise if problem.statistics.coils > 1 else 0.0
