"""Chartrand, "Fast algorithms for nonconvex compressive sensing: MRI reconstruction from very few
data" (2009)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cupyrecon.backend.terms import Differences
from cupyrecon.methods.base import Method, known, trusted_noise
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Gradient, Transform, Wavelet
from cupyrecon.parameters import SWITCH, number, parameter, whole, with_parameters_listed
from cupyrecon.penalties.base import Penalty
from cupyrecon.penalties.sparsity import ReweightedSparsity, Sparsity
from cupyrecon.solvers.base import Continuation, Solver
from cupyrecon.solvers.splitting import Admm

_FIRST_THRESHOLD = 2.5
_RELAXATION = 1.4
_LONGEST_RAMP = 1200
_EXACT_STIFFNESS, _CG_STIFFNESS = 1e-3, 2e-2  # the softest splits that each solve handles well


@with_parameters_listed
@dataclass(frozen=True, kw_only=True)
class NonconvexCS(Method):
    """Nonconvex compressed sensing of each frame alone, for nearly piecewise constant images.

        minimise Σ φ(D x) + λ Σ φ(W x)  subject to A x = y.

    φ is the penalty whose proximal map is p-shrinkage, D the spatial gradient in two or three
    dimensions, and W an orthogonal wavelet transform. With `noise` above 0, the constraint becomes
    a squared error. The solver is split Bregman. See Chartrand, "Fast algorithms for nonconvex
    compressive sensing: MRI reconstruction from very few data" (2009).

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> image = np.pad(np.ones((1, 12, 16), np.float32), ((0, 0), (10, 10), (8, 8)))
    >>> mask = np.random.default_rng(0).random((1, 32, 32)) < 0.5
    >>> mask[:, 14:19, 14:19] = True
    >>> kspace = cr.Encoding(image.shape, mask=mask)(image)
    >>> result = cr.reconstruct(kspace, mask=mask, method=cr.NonconvexCS(p=0.5))
    >>> bool(np.allclose(result.image, image, atol=0.01))
    True
    """

    name = "nonconvex-cs"
    for_still_images = True

    p: float = parameter(0.5, number(high=1), "the exponent of shrinkage; 1 is convex")
    wavelet_weight: float = parameter(
        0.0, number(0), "λ: the weight of wavelets, against the gradient"
    )
    threshold: float = parameter(0.1, number(0, above=True), "the final threshold of shrinkage")
    reweighted: bool = parameter(
        False, SWITCH, "use iteratively reweighted soft thresholding in place of p-shrinkage"
    )
    inner: int = parameter(40, whole(1), "iterations between Bregman updates of the data")
    cg_steps: int = parameter(8, whole(1), "conjugate-gradient steps for each linear solve")

    def resolved(self, problem: LeastSquares) -> Self:
        double = problem.target.dtype == np.complex128
        iterations = 300 if problem.spectrum is None else 700
        return self.filled(
            noise=trusted_noise(problem),
            iterations=iterations * (6 if double else 1),
            tolerance=1e-14 if double else 1e-6,
            continuation=max(1, _FIRST_THRESHOLD / self.threshold) if problem.start is None else 1,
        )

    def _split(self, transform: Transform, stiffness: float) -> tuple[Penalty, float]:
        weight = self.threshold * stiffness ** (1 / (2 - self.p))
        if self.reweighted:
            return ReweightedSparsity(transform, weight, self.p, self.inner), stiffness
        return Sparsity(transform, weight, self.p), stiffness

    def assemble(self, problem: LeastSquares) -> Solver:
        backend, factor = problem.backend, known(self.continuation)
        stiffness = _CG_STIFFNESS if problem.spectrum is None else _EXACT_STIFFNESS
        if self.noise:
            stiffness = max(stiffness, 4 * self.noise**2 / self.threshold)
        splits = [self._split(Gradient(backend, Differences(time_weight=0)), stiffness)]
        if self.wavelet_weight:
            splits.append(self._split(Wavelet(backend), stiffness * self.wavelet_weight))
        ramp = min(_LONGEST_RAMP, int(0.85 * known(self.iterations)))
        continuation = Continuation(factor, ramp if factor > 1 else 0)
        add_back = 0 if self.noise else self.inner
        return Admm(
            problem,
            splits,
            continuation,
            cg_steps=self.cg_steps,
            add_back=add_back,
            relaxation=_RELAXATION,
        )
