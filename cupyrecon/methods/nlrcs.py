"""Dong, Shi, Li, Ma and Huang, "Compressive sensing via nonlocal low-rank regularization"
(2014)."""

from dataclasses import dataclass
from typing import Self

from cupyrecon.errors import InputError
from cupyrecon.methods.base import Method, known, trusted_noise
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Identity
from cupyrecon.parameters import SWITCH, choice, number, parameter, whole, with_parameters_listed
from cupyrecon.penalties.nonlocal_rank import NonlocalLowRank
from cupyrecon.solvers.base import Continuation, Solver
from cupyrecon.solvers.splitting import Admm

_RELAXATION = 1.5
_FIRST_THRESHOLD = 0.4


def _threshold(problem: LeastSquares, noise: float) -> float:
    """It follows the error that will remain: more with fewer samples, and with coherent ones."""
    coverage = problem.statistics.coverage
    exact = 0.0046 / coverage if problem.statistics.coherent else 0.0036 / coverage**0.5
    return max(min(exact, 0.02), 0.7 * noise)


@with_parameters_listed
@dataclass(frozen=True, kw_only=True)
class NLRCS(Method):
    """Compressed sensing of each 2-D frame by nonlocal low rank, for images with repeating texture.

        minimise ½‖A x − y‖² + λ Σ_groups Σᵢ log(σᵢ + ε).

    A group is a reference patch and those most like it, as the columns of a matrix with the
    singular values σ. The solver is ADMM. See Dong, Shi, Li, Ma and Huang, "Compressive sensing via
    nonlocal low-rank regularization" (2014).

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> image = np.pad(np.ones((1, 12, 16), np.float32), ((0, 0), (10, 10), (8, 8)))
    >>> mask = np.random.default_rng(0).random((1, 32, 32)) < 0.5
    >>> mask[:, 14:19, 14:19] = True
    >>> kspace = cr.Encoding(image.shape, mask=mask)(image)
    >>> method = cr.NLRCS(real=True, iterations=10)
    >>> cr.reconstruct(kspace, mask=mask, method=method).image.shape
    (1, 32, 32)
    """

    name = "nlrcs"
    for_still_images = True

    real: bool | None = parameter(None, SWITCH, "the image is known to be real")
    rank_penalty: str = parameter(
        "logdet",
        choice("logdet", "nuclear"),
        "the penalty on singular values; nuclear is the paper's baseline",
    )
    threshold: float | None = parameter(
        None, number(0, above=True), "the final threshold of shrinkage"
    )
    patch: int = parameter(6, whole(2), "the side of a patch")
    group: int = parameter(45, whole(2), "patches in a group")
    stride: int = parameter(5, whole(1), "pixels between reference patches")
    reach: int = parameter(35, whole(1), "how far, in pixels, to look for similar patches")
    regroup_every: int = parameter(6, whole(1), "iterations between searches for similar patches")
    warm_start: int | None = parameter(
        None, whole(0), "how many first iterations use the nuclear norm"
    )
    cg_steps: int = parameter(8, whole(1), "conjugate-gradient steps for each linear solve")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stride > self.patch:
            raise InputError(f"stride must be at most patch, {self.patch}, not {self.stride}")

    def resolved(self, problem: LeastSquares) -> Self:
        if len(grid := problem.shape[1:]) != 2 or min(grid) < self.patch:
            raise InputError(f"NLRCS needs 2-D images of at least one patch, not a grid of {grid}")
        method = self.filled(
            noise=trusted_noise(problem), real=problem.real, iterations=120, tolerance=1e-5
        )
        threshold = _threshold(problem, known(method.noise))
        method = method.filled(threshold=threshold, warm_start=known(method.iterations) // 4)
        return method.filled(
            continuation=max(1, _FIRST_THRESHOLD / known(method.threshold))
            if problem.start is None
            else 1
        )

    def working_series(self) -> int:
        """Each patch of each group has four indices, and each pixel a few, between searches."""
        return super().working_series() + 4 * self.group // self.stride**2 + 4

    def assemble(self, problem: LeastSquares) -> Solver:
        if self.real and not problem.real:
            problem = problem.for_real_images()
        p, threshold = float(self.rank_penalty == "nuclear"), known(self.threshold)
        stiffness = max(1e-3, (known(self.noise) / threshold) ** 2 / 8)
        penalty = NonlocalLowRank(
            Identity(problem.backend),
            weight=threshold * stiffness ** (1 / (2 - p)),
            p=p,
            side=self.patch,
            members=self.group,
            stride=self.stride,
            reach=self.reach,
            regroup_every=self.regroup_every,
            convex_iterations=known(self.warm_start),
            real=bool(self.real),
        )
        continuation = Continuation(known(self.continuation), int(0.95 * known(self.iterations)))
        return Admm(
            problem,
            [(penalty, stiffness)],
            continuation,
            cg_steps=self.cg_steps,
            relaxation=_RELAXATION,
        )
