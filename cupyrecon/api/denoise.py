"""Denoising of matrices that are both sparse and of low rank."""

import math
from typing import Any

import numpy as np

from cupyrecon.api.memory import within_memory
from cupyrecon.api.run import NOT_DIFFERENTIATED
from cupyrecon.backend import complex_dtype, select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, like, warn_of_lost_gradients
from cupyrecon.backend.terms import Array, Kind, real_dtype
from cupyrecon.errors import InputError
from cupyrecon.methods.islr import ISLR, estimate_sigma
from cupyrecon.parameters import checked, number, require_known
from cupyrecon.solvers.driver import iterate

_WORKING_COPIES = 16


def denoise_matrix(
    y: Kind,
    sigma: float | None = None,
    *,
    backend: str | Backend = "auto",
    precision: str = "single",
    **parameters: Any,
) -> Kind:
    """Denoise a matrix that is sparse and of low rank, by ISLR (Parekh and Selesnick, 2017).

    From y = X + noise it finds the X that minimises

        ½‖y − X‖² + λ₀ Σᵢ φ(σᵢ(X); a₀) + λ₁ Σᵢⱼ φ(Xᵢⱼ; a₁).

    σᵢ are singular values. The penalty φ is concave, with curvature a, but the sum is strictly
    convex.

    y: a real or complex matrix, or a stack (…, rows, columns) of matrices with the same noise
        level.
    sigma: the noise's standard deviation √E|n|², in the units of y. By default it is estimated.
    backend, precision: as in `reconstruct`.
    parameters: `penalty` is φ: "arctan", "rational", "log" or "laplace". `rank_weight` and
        `sparse_weight` are λ₀/sigma and λ₁/sigma. `rank_concavity` and `sparse_concavity` are a₀λ₀
        and a₁λ₁, and must sum to less than 1. `mu` is ADMM's penalty parameter, and `iterations`
        and `tolerance` end the run.

    Returns X, as the same kind of array as y.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> clean = np.pad(np.full((10, 10), 2.0), 10)
    >>> noisy = clean + 0.3 * np.random.default_rng(0).standard_normal(clean.shape)
    >>> bool(np.std(cr.denoise_matrix(noisy, sigma=0.3) - clean) < 0.1)
    True
    """
    require_known(parameters, ISLR.names(), "there is no parameter")
    warn_of_lost_gradients({"y": y, "sigma": sigma}, NOT_DIFFERENTIATED)
    method, values, dtype = ISLR(**parameters), adopt(y, "y"), complex_dtype(precision)
    sigma = None if sigma is None else checked("sigma", sigma, number(0))
    if values.ndim < 2 or not values.size:
        raise InputError(f"y must be a matrix or a stack of them, not of shape {values.shape}")
    dtype = dtype if values.dtype.kind == "c" else real_dtype(dtype)

    def job(backend: Backend) -> Array:
        stack = backend.to_device(values, np.promote_types(values.dtype, np.float32))
        peak = float(backend.to_host(backend.xp.abs(stack).max())) or 1.0
        if not math.isfinite(peak):
            raise InputError("y holds NaN or infinity")
        stack = (stack / peak).astype(dtype).reshape(-1, *values.shape[-2:])
        noise = estimate_sigma(stack, backend) if sigma is None else sigma / peak
        solver = method.resolved(*stack.shape[1:]).assemble(stack, noise, backend)
        iterate(solver, method.iterations, method.tolerance)
        return like((solver.image() * peak).reshape(values.shape), y)

    needed = _WORKING_COPIES * values.size * dtype.itemsize
    selected = select_backend(backend, values)
    denoised: Kind = within_memory(selected, needed + selected.library_bytes((), dtype), job)
    return denoised
