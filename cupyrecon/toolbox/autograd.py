"""Running a step on the caller's array, and entering it in PyTorch's graph if that is a tensor.

Steps and their gradients are written for a backend's arrays. This file alone knows PyTorch, which
it never imports: with a tensor in hand, the caller has.
"""

import functools
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from typing import Any, Literal, ParamSpec, TypeVar

from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, is_tensor, like, stream_of
from cupyrecon.backend.terms import Array
from cupyrecon.errors import RunError

P = ParamSpec("P")
T = TypeVar("T")

INPUT = "input"  # its name among the gradients; the others have their parameters' names


class Step(ABC):
    """A function of one array, with the values of its parameters bound. It modifies no argument.

    Gradients are of a real loss, as ∂/∂Re + i ∂/∂Im.
    """

    backend: Backend
    keeps: Literal["input", "result"] = "input"  # what `gradients` needs

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """A new array."""

    @abstractmethod
    def gradients(self, gradient: Array, kept: Array, wanted: Collection[str]) -> dict[str, Array]:
        """From the `gradient` in the result, at least those that are `wanted`."""

    def active(self) -> AbstractContextManager[object]:
        """The context that it runs in."""
        return self.backend.active()

    def adjoint(self) -> "Step | None":
        """If this step is linear."""
        return None


def untraced(function: Callable[P, T]) -> Callable[P, T]:
    """So that `torch.compile` calls it as it is. Its tracer cannot follow a pointer to a kernel."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        may_be_traced = "torch._dynamo" in sys.modules
        own = sys.modules["torch"].compiler.disable(function) if may_be_traced else function
        return own(*arguments, **keywords)

    return call


def _applied(step: Step, x: Any) -> Any:
    with step.active():
        return like(step.apply(step.backend.to_device(adopt(x, "x"))), x)


def run(step: Step, x: Any, **parameters: Any) -> Any:
    """step(x), as x's kind of array. Gradients reach the `parameters` that are tensors."""
    if not is_tensor(x):
        return _applied(step, x)
    tensors = {INPUT: x} | {name: value for name, value in parameters.items() if is_tensor(value)}
    return _graph_node(sys.modules["torch"]).apply(step, tuple(tensors), *tensors.values())


def _conformed(gradient: Any, shape: Any, dtype: Any, device: Any) -> Any:
    """As the tensor that it is the gradient for."""
    return (gradient if dtype.is_complex else gradient.real).reshape(shape).to(device, dtype)


@functools.cache
def _graph_node(torch: Any) -> Any:
    class Backward(torch.autograd.Function):  # type: ignore[misc]
        """A node of its own, so that a second derivative is refused, and not taken for zero."""

        @staticmethod
        def forward(ctx: Any, step: Step, wanted: list[str], *tensors: Any) -> tuple[Any, ...]:
            """`tensors` are the gradient, what was kept, and the parameters."""
            with step.active():
                gradient, kept = (
                    step.backend.to_device(adopt(t, "a gradient")) for t in tensors[:2]
                )
                found = step.gradients(gradient, kept, wanted)
                return tuple(like(found[name], tensors[0]) for name in wanted)

        @staticmethod
        def backward(ctx: Any, *gradients: Any) -> None:
            raise RunError(
                "there is no second derivative of a shrinkage, nor one through coil maps or a ridge"
            )

    class Cupyrecon(torch.autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(ctx: Any, step: Step, names: tuple[str, ...], x: Any, *parameters: Any) -> Any:
            result = _applied(step, x)
            ctx.step = step
            tensors = zip(names, (x, *parameters), strict=True)
            ctx.forms = {name: (t.shape, t.dtype, t.device) for name, t in tensors}
            learns_parameters = any(ctx.needs_input_grad[3:])
            # A linear step's gradient is a step too, which keeps nothing and can be differentiated.
            ctx.adjoint = None if learns_parameters else step.adjoint()
            if ctx.adjoint is None:
                ctx.save_for_backward(x if step.keeps == "input" else result, *parameters)
            return result

        @staticmethod
        def backward(ctx: Any, gradient: Any) -> tuple[Any, ...]:
            needs = zip(ctx.forms, ctx.needs_input_grad[2:], strict=True)
            wanted = [name for name, is_needed in needs if is_needed]
            with stream_of(gradient):
                if ctx.adjoint is not None:
                    found = [run(ctx.adjoint, gradient)]
                else:
                    found = Backward.apply(ctx.step, wanted, gradient, *ctx.saved_tensors)
            each = zip(wanted, found, strict=True)
            gradients = {name: _conformed(own, *ctx.forms[name]) for name, own in each}
            return None, None, *map(gradients.get, ctx.forms)

    return Cupyrecon
