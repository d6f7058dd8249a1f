"""The four calls of an `Encoding` as steps, over any batch axes, and their gradients."""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial

from cupyrecon.backend.terms import Array, Shape
from cupyrecon.toolbox.autograd import INPUT, Step
from cupyrecon.toolbox.encoding_plan import EncodingPlan

MAPS, RIDGE = "sens", "ridge"


@dataclass(frozen=True)
class Space:
    """The callers' shape for images or for data. Any slices and sets come before its frames, on
    so many `outer` axes, and in the engine after them."""

    shape: Shape
    outer: int = 0

    def batch_of(self, array: Array) -> Shape:
        return tuple(array.shape[: array.ndim - len(self.shape)])

    def items(self, array: Array, plan: EncodingPlan) -> Iterator[Array]:
        """Each one of a batch, as a plan takes it."""
        sets, (frames, *grid) = math.prod(self.shape[: self.outer]), self.shape[self.outer :]
        for item in array.reshape(-1, sets, frames, *grid):
            item = plan.backend.to_device(item.swapaxes(0, 1), plan.dtype)
            yield item.reshape(frames, -1, *grid[1:])

    def joined(self, items: Iterator[Array], batch: Shape, plan: EncodingPlan) -> Array:
        """The inverse of `items`."""
        frames, *grid = self.shape[self.outer :]
        items = (item.reshape(frames, -1, *grid).swapaxes(0, 1) for item in items)
        if math.prod(batch) == 1:
            return plan.backend.to_device(next(items)).reshape(*batch, *self.shape)
        out = plan.backend.xp.empty((math.prod(batch), *self.shape), plan.dtype)
        for number, item in enumerate(items):
            out[number] = item.reshape(self.shape)
        return out.reshape(*batch, *self.shape)


@dataclass
class Linear(Step):
    plan: EncodingPlan
    images: Space
    data: Space

    def __post_init__(self) -> None:
        self.backend = self.plan.backend

    @property
    def source(self) -> Space:
        return self.images

    @property
    def target(self) -> Space:
        return self.images

    @abstractmethod
    def _of_item(self, x: Array) -> Array: ...

    @abstractmethod
    def _maps_gradient(self, gradient: Array, kept: Array) -> Array:
        """For one item of a batch."""

    def adjoint(self) -> "Linear":
        return self

    def apply(self, x: Array) -> Array:
        results = map(self._of_item, self.source.items(x, self.plan))
        return self.target.joined(results, self.source.batch_of(x), self.plan)

    def _summed_maps_gradient(self, gradient: Array, kept: Array) -> Array:
        total = self.backend.xp.zeros(self.plan.maps_shape, self.plan.dtype)
        items = self.target.items(gradient, self.plan), self.source.items(kept, self.plan)
        for pair in zip(*items, strict=True):
            self.backend.add_product(total, 1.0, self._maps_gradient(*pair))
        return total

    def gradients(self, gradient: Array, kept: Array, wanted: Collection[str]) -> dict[str, Array]:
        found = {MAPS: self._summed_maps_gradient(gradient, kept)} if MAPS in wanted else {}
        return found | ({INPUT: self.adjoint().apply(gradient)} if INPUT in wanted else {})


class Forward(Linear):
    @property
    def target(self) -> Space:
        return self.data

    def _of_item(self, x: Array) -> Array:
        return self.plan.forward(x)

    def _maps_gradient(self, gradient: Array, kept: Array) -> Array:
        return self.plan.maps_gradient(kept, gradient)

    def adjoint(self) -> Linear:
        return Adjoint(self.plan, self.images, self.data)


class Adjoint(Linear):
    @property
    def source(self) -> Space:
        return self.data

    def _of_item(self, x: Array) -> Array:
        return self.plan.adjoint(x)

    def _maps_gradient(self, gradient: Array, kept: Array) -> Array:
        return self.plan.maps_gradient(gradient, kept)

    def adjoint(self) -> Linear:
        return Forward(self.plan, self.images, self.data)


class Normal(Linear):
    def _of_item(self, x: Array) -> Array:
        return self.plan.normal(x)

    def _maps_gradient(self, gradient: Array, kept: Array) -> Array:
        """Re⟨A gradient, A x⟩ has the maps on both sides."""
        plan = self.plan
        total = plan.maps_gradient(gradient, plan.forward(kept))
        self.backend.add_product(total, 1.0, plan.maps_gradient(kept, plan.forward(gradient)))
        return total


@dataclass
class Solve(Normal):
    """x = M⁻¹ b, with M = AᴴA + ridge. Differentiating M x = b gives dx = M⁻¹ (db − dM x).

    So with v = M⁻¹ gradient, a parameter's gradient is that of −Re⟨v, M x⟩, at fixed v and x. That
    takes one more solve, and no iterate is kept.
    """

    ridge: float
    iterations: int
    keeps = "result"

    def _of_item(self, x: Array) -> Array:
        return self.plan.solve(x, self.ridge, self.iterations)

    def gradients(self, gradient: Array, kept: Array, wanted: Collection[str]) -> dict[str, Array]:
        solved = self.apply(gradient)
        found, negate = {INPUT: solved}, partial(self.backend.multiply, -1.0)
        if RIDGE in wanted:
            found[RIDGE] = negate(self.backend.inner(solved, kept).reshape(1))
        if MAPS in wanted:
            found[MAPS] = negate(self._summed_maps_gradient(solved, kept))
        return found
