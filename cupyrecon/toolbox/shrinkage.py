"""p-shrinkage of values, of singular values, and of those of a series' blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle
from numbers import Integral
from typing import Any, SupportsFloat

from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import is_tensor, stream_of, warn_of_lost_gradients
from cupyrecon.backend.location import device_of
from cupyrecon.backend.terms import Kind, Shape, Tiling
from cupyrecon.errors import InputError
from cupyrecon.parameters import checked, listed, number, whole
from cupyrecon.toolbox.autograd import Step, run, untraced
from cupyrecon.toolbox.operands import backend_for, floating, nonnegative_number
from cupyrecon.toolbox.shrinkage_steps import OfBlocks, OfSingularValues, OfValues

_EXPONENT = number(-1, 1)
_SIDES = listed(whole(1), "a whole number above 0, or one for each of up to three axes", most=3)
_SHIFTS = listed(whole(-(2**53)), "a whole number, or one for each of up to three axes", most=3)

StepMaker = Callable[[Backend, float, float], Step]


@untraced
def _shrunk(
    x: Any,
    name: str,
    maker_for: Callable[[Shape], StepMaker],
    threshold: Any,
    p: Any,
    backend: str | Backend,
) -> Any:
    """`maker_for` checks the shape of x."""
    if is_tensor(p):
        warn_of_lost_gradients({"p": p}, "the exponent is a constant")
        p = p.detach()
    if is_tensor(threshold) and not is_tensor(x):
        warn_of_lost_gradients({"threshold": threshold}, f"{name} is not a tensor")
    with stream_of(x):
        make = maker_for(floating(x, name).shape)
        exponent = checked("p", p, _EXPONENT)
        level = nonnegative_number(threshold, "threshold", x)
        step = make(backend_for(backend, device_of(x), name), level, exponent)
        return run(step, x, threshold=threshold)


def shrink(
    x: Kind, threshold: SupportsFloat, p: float = 1, *, backend: str | Backend = "auto"
) -> Kind:
    """Shrink each element towards zero, by Chartrand's p-shrinkage:

        x · max(0, 1 − (threshold / |x|)^(2−p)).

    x: real or complex, of single or double precision.
    threshold: the magnitude below which the result is 0. It is one number, in the units of x.
    p: from −1 to 1. With 1 this is soft thresholding, the proximal map of threshold · ‖x‖₁. A lower
        p biases large values less.
    backend: as in `reconstruct`, but "auto" computes where x lies.

    Returns a new array of the same kind and type, on the same device. With PyTorch tensors it is
    differentiable in x and in the threshold.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> cr.shrink(np.array([0.5, 2.0, -4.0]), 1.0).round(6).tolist()
    [0.0, 1.0, -3.0]
    """
    shrunk: Kind = _shrunk(x, "x", lambda shape: OfValues, threshold, p, backend)
    return shrunk


def _for_stack(shape: Shape) -> StepMaker:
    if len(shape) < 2:
        raise InputError(f"stack has shape {shape}, but must be (…, rows, columns)")
    return OfSingularValues


def shrink_singular_values(
    stack: Kind, threshold: SupportsFloat, p: float = 1, *, backend: str | Backend = "auto"
) -> Kind:
    """Singular value thresholding of each matrix U diag(σ) Vᴴ in a stack:

        U diag(shrink(σ, threshold, p)) Vᴴ.

    stack: (…, rows, columns).
    threshold, p, backend: as in `shrink`. With p = 1 this is the proximal map of threshold · Σσ,
        the nuclear norm.

    The result is as in `shrink`. Its gradient stays finite at repeated and zero singular values.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> shrunk = cr.shrink_singular_values(np.diag([3.0, 0.5]), 1.0)
    >>> bool(np.allclose(shrunk, np.diag([2.0, 0.0])))
    True
    """
    shrunk: Kind = _shrunk(stack, "stack", _for_stack, threshold, p, backend)
    return shrunk


def _for_series(block: Any, shift: Any, shape: Shape) -> StepMaker:
    block, shift = (own.tolist() if hasattr(own, "tolist") else own for own in (block, shift))
    sides, shifts = checked("block", block, _SIDES), checked("shift", shift, _SHIFTS)
    counts = {
        len(own)
        for own, given in ((sides, block), (shifts, shift))
        if not isinstance(given, Integral)
    }
    if len(counts) > 1:
        raise InputError(f"block {sides} and shift {shifts} must be for the same axes")
    axes = counts.pop() if counts else 2
    if len(shape) <= axes:
        raise InputError(
            f"series has shape {shape}, but must be (…, frames, *grid) with a grid of {axes} axes."
            " For another number of them, give block a side for each"
        )
    grid = shape[-axes:]
    sides = tuple(min(side, size) for size, side in zip(grid, cycle(sides)))
    shifts = tuple(start % (size or 1) for size, start in zip(grid, cycle(shifts)))
    return partial(OfBlocks, tiling=Tiling(grid, sides, shifts))


def shrink_blocks(
    series: Kind,
    threshold: SupportsFloat,
    p: float = 1,
    block: int | Sequence[int] = 8,
    shift: int | Sequence[int] = 0,
    *,
    backend: str | Backend = "auto",
) -> Kind:
    """Locally low-rank (LLR) thresholding of a series.

    Each block's Casorati matrix C, with a row for each frame and a column for each pixel, becomes

        shrink_singular_values(C, threshold, p).

    series: (…, frames, *grid). The grid has two axes, unless `block` or `shift` lists one or three.
    threshold: on the singular values as they are. For scale, white noise of standard deviation σ
        gives a block singular values of up to σ · (√frames + √pixels).
    p, backend: as in `shrink`.
    block: the blocks' side, or one for each axis of the grid. The last block along an axis is
        smaller, if the side does not divide it.
    shift: where the first block starts. Blocks wrap around the edges. Change it in each iteration,
        so that no block edges show.

    The result is as in `shrink`.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.ones((4, 8, 8))  # a block of 4 × 4 has one singular value, 8
    >>> bool(np.allclose(cr.shrink_blocks(series, 2.0, block=4), 0.75))
    True
    """
    shrunk: Kind = _shrunk(
        series, "series", partial(_for_series, block, shift), threshold, p, backend
    )
    return shrunk
