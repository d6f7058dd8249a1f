"""p-shrinkage and its derivatives as array expressions, for NumPy or CuPy.

To pull a gradient back is to turn a real loss's gradient in a result into that in the input.
"""

from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array


def removed_share(squares: Array, threshold: float, p: float, xp: Any = np) -> Array:
    """r = min(1, (threshold / |x|)^(2−p)), for |x|² = `squares`. Shrinkage leaves (1 − r) x."""
    kept = squares > threshold**2
    return xp.where(kept, threshold**2 / xp.where(kept, squares, 1), 1) ** (1 - p / 2)


def pull_back_values(
    gradient: Array, x: Array, threshold: float, p: float, xp: Any
) -> tuple[Array, Array]:
    """The gradient in x of elementwise shrinkage, and the derivative in the threshold."""
    size = xp.abs(x)
    kept = size > threshold
    size = xp.where(kept, size, 1)
    direction, ratio = x / size * kept, threshold / size
    along, decay = (direction.conj() * gradient).real, ratio ** (1 - p)
    removed = xp.where(kept, ratio * decay, float(threshold > 0))
    pulled = (1 - removed) * gradient + (2 - p) * removed * along * direction
    return pulled, -(2 - p) * (decay * along).sum()


def _divided_differences(
    squares: Array, removed: Array, threshold: float, p: float, xp: Any
) -> Array:
    """(hᵢ − hⱼ) / (λᵢ − λⱼ) for the gains h = 1 − r at λ = `squares`: (matrices, order, order).

    Where two values nearly meet, the quotient would be rounding error, and their mean slope stands
    for it. At a gap of ∛ε, both are right to ε^(2/3).
    """
    kept = squares > threshold**2
    slopes = (1 - p / 2) * removed * kept / xp.where(kept, squares, 1)
    gaps = squares[:, :, None] - squares[:, None]
    near = xp.abs(gaps) <= np.finfo(squares.dtype).eps ** (1 / 3) * xp.abs(squares[:, None])
    near = near & (kept[:, :, None] == kept[:, None])
    quotients = (removed[:, None] - removed[:, :, None]) / xp.where(near, 1, gaps)
    return xp.where(near, (slopes[:, :, None] + slopes[:, None]) / 2, quotients)


def pull_back_singular_values(
    gradient: Array, stack: Array, threshold: float, p: float, xp: Any
) -> tuple[Array, Array]:
    """The same for the singular values of wide matrices X, and a threshold above 0.

    Shrinkage is h(X Xᴴ) X, where X Xᴴ = U diag(λ) Uᴴ. By Daleckii and Krein's formula, the
    derivative of a function of a matrix takes only the divided differences H of h. So for a
    gradient G, and with B = Uᴴ G Xᴴ U:

        in X:  U [diag(h) Uᴴ G + (H ∘ (B + Bᴴ)) Uᴴ X];   in the threshold t:  Σ ∂hᵢ/∂t · Re Bᵢᵢ

    H is at most (1 − p/2) / t², however the singular values repeat or vanish. The derivatives of
    the singular vectors, which have no such bound, never appear.
    """
    squares, vectors = xp.linalg.eigh(xp.matmul(stack, stack.conj().swapaxes(1, 2)))
    removed, back = removed_share(squares, threshold, p, xp), vectors.conj().swapaxes(1, 2)
    rotated_gradient, rotated = xp.matmul(back, gradient), xp.matmul(back, stack)
    overlaps = xp.matmul(rotated_gradient, rotated.conj().swapaxes(1, 2))
    mixing = overlaps + overlaps.conj().swapaxes(1, 2)
    mixing *= _divided_differences(squares, removed, threshold, p, xp)
    pulled = (1 - removed)[:, :, None] * rotated_gradient + xp.matmul(mixing, rotated)
    terms = removed * (squares > threshold**2) * overlaps.diagonal(0, 1, 2).real
    return xp.matmul(vectors, pulled), -(2 - p) / threshold * terms.sum()
