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
from cupyrecon.parameters import choice, number, parameter, with_parameters_listed
from cupyrecon.penalties.denoiser import Denoiser
from cupyrecon.solvers.base import Solver
from cupyrecon.solvers.momentum import Component


@with_parameters_listed
@dataclass(frozen=True)
class PlugAndPlay(Method):
    """Plug-and-play reconstruction: your own denoiser takes the place of the regulariser.

        x ← denoiser(z − step · Aᴴ(A z − y), σ),  where z is x with Nesterov's momentum.

    σ is the standard deviation √E|n|² of the white noise to remove. It starts high, to remove
    aliasing, and falls to about `sigma`. The image is the mean of the last iterates, so a denoiser
    may shift its blocks from call to call.

    denoiser: a function of (series, σ) that returns a series of the same shape. It may overwrite
        the one it takes. That is (frames, *grid), complex, scaled to an RMS of about 1, and the
        same kind of array as the data. Its grid may be wider than the image's. With several sets of
        sensitivity maps, each set's series comes in a call of its own. With a basis, the frames are
        the coefficient images.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> lines = np.random.default_rng(0).random((8, 1, 32)) < 0.4
    >>> mask = lines | (abs(np.arange(32) - 16) < 3)  # random lines, and the centre
    >>> kspace = cr.Encoding(series.shape, mask=mask)(series)
    >>> method = cr.PlugAndPlay(lambda series, sigma: cr.shrink_blocks(series, 10 * sigma))
    >>> cr.reconstruct(kspace, mask=mask, method=method).image.shape
    (8, 32, 32)
    """

    name = "plug-and-play"

    denoiser: Callable[[Any, float], Any]
    _: KW_ONLY
    quality: str = parameter(
        "default", choice(*defaults.QUALITIES), "the trade between run time and image quality"
    )
    sigma: float | None = parameter(
        None, number(0, above=True), "the final noise level to denoise at, over the image's RMS"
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
