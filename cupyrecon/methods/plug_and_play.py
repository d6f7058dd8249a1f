"""The caller's own denoiser as the prior."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from cupyrecon.errors import InputError
from cupyrecon.methods import defaults
from cupyrecon.methods.base import Method, known
from cupyrecon.methods.gradient_solvers import GRADIENT_SOLVERS
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Identity
from cupyrecon.parameters import choice, number, parameter
from cupyrecon.penalties.denoiser import Denoiser
from cupyrecon.solvers.base import Solver
from cupyrecon.solvers.momentum import Component


@dataclass(frozen=True)
class PlugAndPlay(Method):
    """Gradient steps on ½‖A x − y‖² with momentum, and `denoiser(series, sigma)` after each.

    series: (frames, *grid), complex, scaled to an RMS of about 1, and the kind of array that the
        data is. Its grid may be wider than the image's. With several sets of maps, each set's
        series comes in a call of its own; with a basis, the frames are coefficient images.
    sigma: the deviation √E|n|² of the white noise to remove, in the same scale. It starts high, to
        take out aliasing, and falls to about the `sigma` of this method.

    The denoiser returns a series of the same shape, and may overwrite the one it took. The image is
    the mean of the last iterates, so a denoiser may shift its blocks from call to call.
    """

    name = "plug-and-play"

    denoiser: Callable[[Any, float], Any]
    _: KW_ONLY
    quality: str = parameter("default", choice(*defaults.QUALITIES), "time against image quality")
    sigma: float | None = parameter(
        None, number(0, above=True), "the last deviation to denoise at, over the image's RMS"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.denoiser):
            raise InputError(
                f"the denoiser must be a function of (series, sigma), not {self.denoiser!r}"
            )

    def resolved(self, problem: LeastSquares) -> Self:
        iterations, tolerance = defaults.QUALITIES[self.quality]
        method = self.filled(
            noise=problem.statistics.noise, iterations=iterations, tolerance=tolerance
        )
        method = method.filled(sigma=defaults.denoiser_sigma(known(method.noise)))
        factor = max(1.0, defaults.FIRST_SIGMA / known(method.sigma))
        return method.filled(continuation=factor if problem.start is None else 1.0)

    def working_series(self) -> int:
        return 9  # what the denoiser itself takes is unknown

    def assemble(self, problem: LeastSquares) -> Solver:
        prior = Denoiser(Identity(problem.backend), known(self.sigma), 0.0, self.denoiser, problem)
        factor, iterations = known(self.continuation), known(self.iterations)
        solver, components = GRADIENT_SOLVERS["momentum"], [Component("x", [prior])]
        return solver.assemble(problem, components, factor, iterations, shifting=True)
