"""Linear operators that combine: products, sums, multiples and adjoints.

A combination only calls its parts in turn, on the caller's own arrays. So it works wherever they
do, and PyTorch's gradients pass through it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from numbers import Complex
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from cupyrecon.backend.foreign import is_tensor
from cupyrecon.backend.terms import HostArray, Kind, Shape
from cupyrecon.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def require_shape(found: Shape, name: str, shape: Shape, taker: str) -> None:
    if tuple(found[-len(shape) :]) != shape:
        raise InputError(
            f"{name} has shape {tuple(found)}, but {taker} takes {shape}, after any batch axes"
        )


class Composable(ABC):
    """A linear map from arrays of `input_shape` to those of `output_shape`.

    `dtype` is the complex type that it works in, or None if it takes either precision. If it
    `is_real`, real arrays stay real.
    """

    __array_ufunc__ = None  # so that NumPy's scalars leave `2 * A` to us

    def __init__(
        self, input_shape: Shape, output_shape: Shape, dtype: np.dtype[Any] | None, *, is_real: bool
    ) -> None:
        self.input_shape, self.output_shape = input_shape, output_shape
        self.dtype, self.is_real = dtype, is_real

    @abstractmethod
    def __call__(self, x: Kind) -> Kind:
        """A x."""

    @abstractmethod
    def adjoint(self, y: Kind) -> Kind:
        """Aᴴ y."""

    def normal(self, x: Kind) -> Kind:
        """AᴴA x."""
        return self.adjoint(self(x))

    @property
    def H(self) -> "Composable":
        """The adjoint, as an operator."""
        return Adjoint(self)

    @overload
    def __matmul__(self, other: "Composable") -> "Composable": ...
    @overload
    def __matmul__(self, other: Kind) -> Kind: ...
    def __matmul__(self, other: Any) -> Any:
        """The operator that applies `other` first; or for an array, A x."""
        return product([self, other]) if isinstance(other, Composable) else self(other)

    def __add__(self, other: "Composable") -> "Composable":
        return Sum(self, other) if isinstance(other, Composable) else NotImplemented

    def __sub__(self, other: "Composable") -> "Composable":
        return self + -other if isinstance(other, Composable) else NotImplemented

    def __mul__(self, factor: Any) -> "Composable":
        if isinstance(factor, Composable):
            raise InputError("* is for numbers. To apply one operator after another, use @")
        return Scaled(_checked_factor(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Composable":
        if (checked := _checked_factor(divisor)) == 0:
            raise InputError("an operator cannot be divided by 0")
        return Scaled(1 / checked, self)

    def __neg__(self) -> "Composable":
        return Scaled(-1.0, self)

    def _numpy_step(self, x: HostArray, *, adjoint: bool) -> HostArray:
        return self.adjoint(x) if adjoint else self(x)

    def as_linear_operator(self) -> "LinearOperator":
        """A for SciPy: on NumPy vectors of any precision, flattened in C order."""
        from scipy.sparse.linalg import LinearOperator

        dtype = self.dtype or np.dtype(complex)

        def applied(shape: Shape, vector: HostArray, *, adjoint: bool) -> HostArray:
            x = np.asarray(vector, dtype).reshape(shape)
            return np.ravel(self._numpy_step(x, adjoint=adjoint))

        return LinearOperator(
            (math.prod(self.output_shape), math.prod(self.input_shape)),
            partial(applied, self.input_shape, adjoint=False),
            partial(applied, self.output_shape, adjoint=True),
            dtype=dtype,
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} from {self.input_shape} to {self.output_shape}>"


def _checked_factor(factor: Any) -> Any:
    """A Python number, which changes no array's precision; or a tensor that may be learnt."""
    if is_tensor(factor) and factor.numel() == 1:
        return factor
    if getattr(factor, "shape", None) == () and hasattr(factor, "item"):
        factor = factor.item()
    if not isinstance(factor, Complex) or not math.isfinite(abs(complex(factor))):
        raise InputError(
            "an operator can be multiplied only by one finite number. To apply it to an array,"
            " call it, or use @"
        )
    return complex(factor) if complex(factor).imag else complex(factor).real


def _shared_dtype(parts: Sequence[Composable]) -> np.dtype[Any] | None:
    if len(dtypes := {part.dtype for part in parts if part.dtype is not None}) > 1:
        raise InputError("these operators work in different precisions. Build them all in one")
    return next(iter(dtypes), None)


class Adjoint(Composable):
    def __init__(self, of: Composable) -> None:
        super().__init__(of.output_shape, of.input_shape, of.dtype, is_real=of.is_real)
        self.of = of

    def __call__(self, x: Kind) -> Kind:
        return self.of.adjoint(x)

    def adjoint(self, y: Kind) -> Kind:
        return self.of(y)

    @property
    def H(self) -> Composable:
        return self.of


class Normal(Composable):
    """AᴴA, by the operator's own `normal`."""

    def __init__(self, of: Composable) -> None:
        super().__init__(of.input_shape, of.input_shape, of.dtype, is_real=of.is_real)
        self.of = of

    def __call__(self, x: Kind) -> Kind:
        return self.of.normal(x)

    def adjoint(self, y: Kind) -> Kind:
        return self(y)

    @property
    def H(self) -> Composable:
        return self


class Scaled(Composable):
    """With `conjugated`, by the factor's conjugate. That is taken late, as a tensor may change."""

    def __init__(self, factor: Any, of: Composable, *, conjugated: bool = False) -> None:
        is_complex = factor.is_complex() if is_tensor(factor) else isinstance(factor, complex)
        is_real = of.is_real and not is_complex
        super().__init__(of.input_shape, of.output_shape, of.dtype, is_real=is_real)
        self.factor, self.of, self.conjugated = factor, of, conjugated

    def _times(self, x: Kind, *, conjugated: bool) -> Kind:
        factor = self.factor
        if is_tensor(factor):
            factor = factor.reshape(()) if is_tensor(x) else factor.item()
        if conjugated:
            factor = factor.conj() if is_tensor(factor) else factor.conjugate()
        result: Kind = x * factor
        return result

    def __call__(self, x: Kind) -> Kind:
        return self._times(self.of(x), conjugated=self.conjugated)

    def adjoint(self, y: Kind) -> Kind:
        return self._times(self.of.adjoint(y), conjugated=not self.conjugated)

    def normal(self, x: Kind) -> Kind:
        return self._times(self._times(self.of.normal(x), conjugated=False), conjugated=True)

    def around(self, other: Composable) -> "Scaled":
        """The same multiple of another operator."""
        return Scaled(self.factor, other, conjugated=self.conjugated)

    @property
    def H(self) -> Composable:
        return Scaled(self.factor, self.of.H, conjugated=not self.conjugated)


class Sum(Composable):
    def __init__(self, first: Composable, second: Composable) -> None:
        shapes = first.input_shape, first.output_shape
        if shapes != (second.input_shape, second.output_shape):
            raise InputError(f"{first!r} and {second!r} cannot be added: their shapes differ")
        self.parts = first, second
        is_real = first.is_real and second.is_real
        super().__init__(*shapes, _shared_dtype(self.parts), is_real=is_real)

    def __call__(self, x: Kind) -> Kind:
        first: Any = self.parts[0](x)
        total: Kind = first + self.parts[1](x)
        return total

    def adjoint(self, y: Kind) -> Kind:
        first: Any = self.parts[0].adjoint(y)
        total: Kind = first + self.parts[1].adjoint(y)
        return total


class Product(Composable):
    """The last of its `factors` is applied first. `product` builds one."""

    def __init__(self, factors: Sequence[Composable]) -> None:
        self.factors, is_real = tuple(factors), all(factor.is_real for factor in factors)
        shapes = factors[-1].input_shape, factors[0].output_shape
        super().__init__(*shapes, _shared_dtype(factors), is_real=is_real)

    def __call__(self, x: Kind) -> Kind:
        for factor in reversed(self.factors):
            x = factor(x)
        return x

    def adjoint(self, y: Kind) -> Kind:
        for factor in self.factors:
            y = factor.adjoint(y)
        return y

    def normal(self, x: Kind) -> Kind:
        last, rest = self.factors[0], product(self.factors[1:])
        return rest.adjoint(last.normal(rest(x)))

    @property
    def H(self) -> Composable:
        return product([factor.H for factor in reversed(self.factors)])


def product(operators: Sequence[Composable]) -> Composable:
    """With numbers moved to the front, and each Aᴴ that follows its own A fused with it."""
    factors: list[Composable] = []
    multiples: list[Scaled] = []
    waiting = list(reversed(operators))
    while waiting:
        factor, before = waiting.pop(), factors[-1] if factors else None
        if isinstance(factor, Scaled):
            multiples.append(factor)
            waiting.append(factor.of)
        elif isinstance(factor, Product):
            waiting += reversed(factor.factors)
        elif before is not None and before.input_shape != factor.output_shape:
            raise InputError(
                f"{before!r} cannot follow {factor!r}: it takes {before.input_shape}, but would be"
                f" given {factor.output_shape}"
            )
        elif isinstance(before, Adjoint) and before.of is factor:
            factors[-1] = Normal(factor)
        else:
            factors.append(factor)
    whole = Product(factors) if len(factors) > 1 else factors[0]
    for multiple in multiples:
        whole = multiple.around(whole)
    return whole


def leaves(operator: Composable) -> list[Composable]:
    """The operators that it was built from."""
    if isinstance(operator, Adjoint | Normal | Scaled):
        return leaves(operator.of)
    if isinstance(operator, Sum | Product):
        parts = operator.parts if isinstance(operator, Sum) else operator.factors
        return [leaf for part in parts for leaf in leaves(part)]
    return [operator]
