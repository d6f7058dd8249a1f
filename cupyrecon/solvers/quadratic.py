"""The linear solve in a splitting step: (AᴴA + Σ ρᵢ GᵢᴴGᵢ) x = b."""

from collections.abc import Sequence

import numpy as np

from cupyrecon.backend.algebra import ConjugateVectors
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, LinearMap
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.transforms import Gradient, Transform

START_STEPS = 12  # of conjugate gradients, for one image that fits all frames
_MISFIT_STEPS = 4  # more would magnify noise at the edge of what was sampled


def conjugate_gradients(
    apply: LinearMap, rhs: Array, x: Array | None, steps: int, backend: Backend
) -> Array:
    """Improve `x` in place, or else zeros, towards apply(x) = rhs. Scalars stay on the device."""
    xp = backend.xp
    if x is None:
        x, applied = xp.zeros_like(rhs), xp.zeros_like(rhs)
    else:
        apply(x, applied := xp.empty_like(rhs))
    residual, direction = (xp.empty(rhs.shape, rhs.dtype) for _ in range(2))
    vectors = ConjugateVectors(x, residual, direction, applied)
    energy, reference = backend.conjugate_start(vectors, rhs)
    # Once the residual is rounding error, steps are scaled away rather than tested for.
    negligible = (16 * float(np.finfo(x.dtype).eps)) ** 2
    for _ in range(steps):
        apply(direction, applied)
        energy = backend.conjugate_step(vectors, energy, reference, negligible)
    return x


def still_start(problem: LeastSquares, pooled: LinearMap, steps: int) -> Array:
    """A series of one image, which `steps` of CG fit to all frames. `pooled` is their mean AᴴA.

    What each frame misses, the others mostly hold, so this image has little aliasing.
    """
    backend = problem.backend
    target = backend.multiply(1 / problem.shape[0], problem.target, sum_axis=0)[None]
    still = conjugate_gradients(pooled, target, None, steps, backend)
    return backend.to_device(backend.xp.broadcast_to(still, problem.shape))


def with_misfit_put_back(problem: LeastSquares, x: Array, share: float) -> Array:
    """x + share · d, where d fits the misfit y − A x by least squares.

    With a share of 1 the measured samples come back as they were, noise and all, and x only fills
    in the others.
    """
    backend = problem.backend
    fitted = conjugate_gradients(problem.normal, problem.target, x.copy(), _MISFIT_STEPS, backend)
    backend.multiply(share, fitted, out=fitted)
    backend.add_product(fitted, 1.0 - share, x)
    return fitted


def _closed_form(problem: LeastSquares, terms: Sequence[tuple[Transform, float]]) -> LinearMap:
    """Equations 35 and 36 of Hu, Lingala and Jacob, for masks that change in time too."""
    backend, xp, grid = problem.backend, problem.backend.xp, problem.shape[1:]
    diagonal = problem.spectrum + xp.zeros((1, *grid), problem.real_dtype)
    coupling = 0.0
    periodic_time = False
    for transform, stiffness in terms:
        if not isinstance(transform, Gradient):
            diagonal += stiffness
            continue
        differences = transform.differences
        for axis, size in enumerate(grid, 1):
            gains = 2 * differences.weight(axis) * xp.sin(xp.arange(size) * (np.pi / size))
            diagonal += (
                (stiffness * gains**2).astype(diagonal.dtype).reshape(-1, *[1] * (len(grid) - axis))
            )
        if problem.shape[0] > 1:
            coupling += stiffness * differences.weight(0) ** 2
            periodic_time = differences.periodic_time
    if coupling:
        diagonal = xp.ascontiguousarray(xp.broadcast_to(diagonal, problem.shape))
    # Where nothing determines a frequency, b is 0 there, and any positive entry gives x = 0.
    undetermined = (diagonal.max(axis=0, keepdims=True) if coupling else diagonal) == 0
    return backend.fourier_solve(diagonal + undetermined, grid, coupling, periodic_time)


def plan_quadratic(
    problem: LeastSquares, terms: Sequence[tuple[Transform, float]], cg_steps: int
) -> LinearMap:
    """(b, x) ↦ x in place, for terms (Gᵢ, ρᵢ): exact in the FFT domain if possible, else by CG."""
    is_simple = all(g.unitary or isinstance(g, Gradient) for g, _ in terms)
    if problem.spectrum is not None and is_simple and not problem.frames.period:
        return _closed_form(problem, terms)

    def apply(x: Array, out: Array) -> None:
        problem.normal(x, out)
        for transform, stiffness in terms:
            out += stiffness * (x if transform.unitary else transform.adjoint(transform.forward(x)))

    def solve(rhs: Array, x: Array) -> None:
        conjugate_gradients(apply, rhs, x, cg_steps, problem.backend)

    return solve
