"""Otazo, Candès and Sodickson, "Low-rank plus sparse matrix decomposition for accelerated dynamic
MRI with separation of background and dynamic components" (2015)."""

from dataclasses import dataclass
from typing import Self

from cupyrecon.errors import InputError
from cupyrecon.methods import defaults
from cupyrecon.methods.base import Method, known
from cupyrecon.methods.gradient_solvers import GRADIENT_SOLVERS
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Gradient, Identity, TemporalFourier, Transform
from cupyrecon.parameters import SWITCH, choice, number, parameter, with_parameters_listed
from cupyrecon.penalties.base import for_exponent
from cupyrecon.penalties.low_rank import LowRank
from cupyrecon.penalties.sparsity import Sparsity
from cupyrecon.solvers.base import Solver
from cupyrecon.solvers.momentum import Component


@with_parameters_listed
@dataclass(frozen=True, kw_only=True)
class LPlusS(Method):
    """Low rank plus sparse (L+S): the series is a slowly changing background L plus dynamics S.

        minimise ½‖A (L + S) − y‖² + λ₁ Σ σ(L)ᵖ/p + λ₂ Σ |T S|ᵖ/p,  with λ = weight^(2−p).

    σ are the singular values of L as a matrix of frames by voxels. T is the Fourier transform along
    time, or finite differences in time. The result's `parts` are "low_rank" and "sparse". See
    Otazo, Candès and Sodickson, "Low-rank plus sparse matrix decomposition for accelerated dynamic
    MRI with separation of background and dynamic components" (2015).

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> kspace = cr.Encoding(series.shape)(series)
    >>> result = cr.reconstruct(kspace, method=cr.LPlusS(iterations=20))
    >>> background, dynamics = result.parts["low_rank"], result.parts["sparse"]
    >>> bool(np.allclose(background + dynamics, result.image, atol=1e-4))
    True
    """

    name = "lpluss"

    quality: str = parameter(
        "default", choice(*defaults.QUALITIES), "the trade between run time and image quality"
    )
    sparse_in: str = parameter(
        "frequency", choice("frequency", "differences"), "where S is sparse in time"
    )
    rank_weight: float | None = parameter(None, number(0), "the weight of low rank")
    sparse_weight: float | None = parameter(None, number(0, above=True), "the weight of sparsity")
    p_rank: float = parameter(1.0, number(-1, 1), "the exponent on singular values; 1 is convex")
    p_sparse: float = parameter(1.0, number(-1, 1), "the exponent on the sparse part; 1 is convex")
    periodic_time: bool = parameter(
        False, SWITCH, "the last frame is followed by the first, as in cine"
    )

    def resolved(self, problem: LeastSquares) -> Self:
        if problem.shape[0] < 2:
            raise InputError("LPlusS needs at least two frames")
        if problem.frames.are_coefficients:
            raise InputError("LPlusS is sparse in time, so it takes no basis")
        if self.rank_weight == 0:
            raise InputError(
                "rank_weight must be above 0 in LPlusS, or L would take the whole image"
            )
        iterations, tolerance = defaults.QUALITIES[self.quality]
        method = self.filled(
            noise=problem.statistics.noise, iterations=2 * iterations, tolerance=tolerance / 3
        )
        rank, sparse = defaults.low_rank_plus_sparse_weights(known(method.noise))
        method = method.filled(
            rank_weight=for_exponent(rank, 1, self.p_rank, defaults.TYPICAL_RANK),
            sparse_weight=for_exponent(sparse, 1, self.p_sparse, defaults.TYPICAL_GRADIENT),
        )
        factor = max(1.0, defaults.RULES.first_threshold / known(method.rank_weight))
        return method.filled(continuation=factor if problem.start is None else 1.0)

    def working_series(self) -> int:
        return 12

    def assemble(self, problem: LeastSquares) -> Solver:
        backend = problem.backend
        transform: Transform = TemporalFourier(backend, problem.frames.period)
        if self.sparse_in == "differences":
            transform = Gradient(backend, problem.frames.differences(1, self.periodic_time, 0))
        components = [
            Component(
                "low_rank", [LowRank(Identity(backend), known(self.rank_weight), self.p_rank)]
            ),
            Component("sparse", [Sparsity(transform, known(self.sparse_weight), self.p_sparse)]),
        ]
        factor, iterations = known(self.continuation), known(self.iterations)
        solver = GRADIENT_SOLVERS["momentum"]
        return solver.assemble(problem, components, factor, iterations, shifting=False)
