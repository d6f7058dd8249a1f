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
    """The estimate of X from y = X + noise, by ISLR (Parekh and Selesnick, 2017).

    It minimises ½‖y − X‖² + λ₀ Σφ(σᵢ(X); a₀) + λ₁ Σφ(Xᵢⱼ; a₁), which is strictly convex.

    y: a real or complex matrix, or a stack (…, rows, columns) of matrices with the same noise.
    sigma: the noise deviation √E|n|², in y's units. It is estimated if not given.
    parameters: `penalty` ("arctan", "rational", "log" or "laplace"); `rank_weight` and
        `sparse_weight`, which are λ₀/σ and λ₁/σ; `rank_concavity` and `sparse_concavity`, which
        are a₀λ₀ and a₁λ₁ and must sum to less than 1; `mu`, `iterations` and `tolerance`.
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
