"""The dot-product test of an operator's adjoint."""

from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.parameters import checked, number, whole


def _in_double(values: Any) -> HostArray:
    return np.asarray(values, complex).ravel()


def check_adjoint(operator: Any, *, tolerance: float = 1e-5, seed: int = 0) -> float:
    """Test that an operator's adjoint is right, by ⟨A x, y⟩ = ⟨x, Aᴴ y⟩.

    operator: A. It is an `Encoding`, `Differences`, `Wavelet`, `Warp` or any combination; or
        anything with `shape`, `matvec` and `rmatvec`, such as a SciPy LinearOperator.
    tolerance: the largest error that passes.
    seed: for the random x and y. Each also has a share of what the other gives, Aᴴy or A x, so
        that the products cannot be small by chance.

    Returns the error, |⟨A x, y⟩ − ⟨x, Aᴴ y⟩| / |⟨A x, y⟩|. If that is above the tolerance, it
    raises `InputError`.

    >>> import cupyrecon as cr
    >>> A = cr.Encoding((4, 16, 16)) @ cr.Wavelet((4, 16, 16)).H
    >>> cr.check_adjoint(A) < 1e-5
    True
    """
    most = checked("tolerance", tolerance, number(0))
    rng = np.random.default_rng(checked("seed", seed, whole(0)))
    linear = operator.as_linear_operator() if hasattr(operator, "as_linear_operator") else operator
    if not all(hasattr(linear, name) for name in ("shape", "matvec", "rmatvec")):
        raise InputError(f"check_adjoint takes an operator, not {type(operator).__name__}")
    is_real = np.dtype(getattr(linear, "dtype", complex)).kind != "c"

    def noise(size: int) -> HostArray:
        parts = rng.standard_normal((2, size))
        return np.asarray(parts[0] if is_real else parts[0] + 1j * parts[1])

    def mixed(own: HostArray, other: Any) -> HostArray:
        other = _in_double(other)
        total = own + other * (np.linalg.norm(own) / (np.linalg.norm(other) or 1))
        return np.asarray(total.real if is_real else total)

    y, x = map(noise, linear.shape)
    x = mixed(x, linear.rmatvec(y))
    forward = _in_double(linear.matvec(x))
    y = mixed(y, forward)
    left, right = complex(np.vdot(forward, y)), complex(np.vdot(x, _in_double(linear.rmatvec(y))))
    error = float(abs(left - right) / (abs(left) or abs(right) or 1))
    if not error <= most:
        raise InputError(
            f"the operator's adjoint is wrong: ⟨A x, y⟩ and ⟨x, Aᴴ y⟩ differ by {error:.2g} of"
            f" their size, and the tolerance is {most:g}"
        )
    return error
