"""Parekh and Selesnick, "Improved sparse low-rank matrix estimation" (2017)."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import CONCAVE_PENALTIES, Array, squared
from cupyrecon.errors import InputError
from cupyrecon.methods.base import known
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Identity
from cupyrecon.parameters import Parameters, choice, number, parameter, whole
from cupyrecon.penalties.concave import Concave
from cupyrecon.penalties.low_rank import noise_norm
from cupyrecon.solvers.base import Continuation, Solver
from cupyrecon.solvers.splitting import Admm

_CONVEXITY_USED = 0.99  # the paper's own rule uses all of it, and is then not strictly convex


@dataclass(frozen=True, kw_only=True)
class ISLR(Parameters):
    """min ½‖Y − X‖² + λ₀ Σφ(σᵢ(X); a₀) + λ₁ Σφ(Xᵢⱼ; a₁), with λᵢ = βᵢ σ and aᵢ = cᵢ / λᵢ.

    The problem is strictly convex, and so has one solution, if c₀ + c₁ < 1.
    """

    penalty: str = parameter("arctan", choice(*CONCAVE_PENALTIES), "the penalty φ")
    rank_weight: float | None = parameter(None, number(0), "β₀: the weight of low rank, over σ")
    sparse_weight: float | None = parameter(None, number(0), "β₁: the weight of sparsity, over σ")
    rank_concavity: float | None = parameter(
        None, number(0, 1, below=True), "c₀ = a₀λ₀; 0 is convex"
    )
    sparse_concavity: float | None = parameter(
        None, number(0, 1, below=True), "c₁ = a₁λ₁; 0 is convex"
    )
    mu: float = parameter(1.5, number(1, above=True), "the stiffness of the split")
    iterations: int = parameter(300, whole(1), "the most iterations to run")
    tolerance: float = parameter(1e-5, number(0), "stop when the matrix changes by less than this")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (total := (self.rank_concavity or 0) + (self.sparse_concavity or 0)) >= 1:
            raise InputError(f"rank_concavity + sparse_concavity must be below 1, not {total:g}")

    def resolved(self, rows: int, columns: int) -> Self:
        rank, sparse = self.rank_concavity, self.sparse_concavity
        if rank is None:
            rank = _CONVEXITY_USED * 0.6 if sparse is None else max(0, _CONVEXITY_USED - sparse)
        size = noise_norm(rows, columns)
        return replace(
            self,
            rank_concavity=rank,
            sparse_concavity=max(0, _CONVEXITY_USED - rank) if sparse is None else sparse,
            rank_weight=0.5 * size if self.rank_weight is None else self.rank_weight,
            sparse_weight=0.8 if self.sparse_weight is None else self.sparse_weight,
        )

    def assemble(self, stack: Array, sigma: float, backend: Backend) -> Solver:
        """The paper's Algorithm 1 on `stack`, (matrices, rows, columns)."""

        def concave(weight: float | None, concavity: float | None, singular: bool) -> Concave:
            scaled = known(weight) * sigma
            a = known(concavity) / scaled if scaled else 0.0
            return Concave(Identity(backend), scaled, 1, a, self.penalty, singular)

        low_rank = concave(self.rank_weight, self.rank_concavity, True)
        sparse = concave(self.sparse_weight, self.sparse_concavity, False)

        def copy(x: Array, out: Array) -> None:
            out[...] = x

        def update(rhs: Array, x: Array) -> None:
            x[...] = rhs / (1 + self.mu)
            sparse.shrink(x, sparse.weight / (1 + self.mu), 0)

        problem = LeastSquares(backend, copy, stack, 0, norm=1, spectrum=None, scale=1)
        return Admm(problem, [(low_rank, self.mu)], Continuation(), update=update)


def _median_of_noise_spectrum(ratio: float) -> float:
    """The median of Marchenko and Pastur's law, for a matrix of this aspect ratio ≤ 1."""
    angles = (np.arange(2000) + 0.5) * np.pi / 2000
    values = 1 + ratio - 2 * math.sqrt(ratio) * np.cos(angles)
    mass = np.cumsum(np.sin(angles) ** 2 / values)
    return float(np.interp(mass[-1] / 2, mass, values))


def estimate_sigma(stack: Array, backend: Backend) -> float:
    """The noise deviation, from the median singular value and from the median entry.

    The first is right for low rank (Gavish and Donoho, 2014) and the second for sparsity. Signal
    only raises either, so the smaller is taken.
    """
    xp, (short, long) = backend.xp, sorted(stack.shape[1:])
    wide = stack[:: len(stack) // 64 + 1].astype(np.promote_types(stack.dtype, np.float64))
    wide = wide if wide.shape[1] == short else wide.swapaxes(1, 2)
    spectrum = xp.linalg.eigvalsh(xp.matmul(wide, wide.conj().swapaxes(1, 2)))
    medians = backend.to_host(xp.stack([xp.median(spectrum), xp.median(squared(wide))]))
    by_rank = medians[0] / (long * _median_of_noise_spectrum(short / long))
    by_entry = medians[1] / (math.log(2) if stack.dtype.kind == "c" else 0.454936)  # χ²'s median
    return math.sqrt(max(0, min(by_rank, by_entry)))
