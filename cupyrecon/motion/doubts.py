"""The tests behind registration's two warnings."""

import numpy as np

from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.motion.fields import spacing
from cupyrecon.motion.flow import Flow, nodes_of

_MOST_FOLDED = 1e-3  # of the body
_REDUCTION = 2  # noise is weaker there than at full size
_LEAST_DETAIL = 0.3  # of the median frame's
# Shares of a frame's detail. In the series of benchmarks/registration.py, a strong bolus leaves up
# to 0.55 unexplained in a few frames, but that does not come and go with the breath.
_MOST_UNEXPLAINED, _MOST_WITH_BREATH = 0.6, 0.2
_NAMED_FRAMES = 8


def about_folds(field: HostArray, grid: Shape, body: HostArray) -> str | None:
    """r + field(r) turns back on itself where its Jacobian's determinant is not positive."""
    ndim, steps, folded = len(grid), spacing(body.shape, grid).ravel(), 0.0
    for own in field:
        jacobian = np.zeros((*body.shape, ndim, ndim)) + np.eye(ndim)
        for axis in (axis for axis in range(ndim) if body.shape[axis] > 1):
            jacobian[..., axis] += np.moveaxis(np.gradient(own, steps[axis], axis=1 + axis), 0, -1)
        folded = max(folded, float(body[np.linalg.det(jacobian) <= 0].sum()))
    if folded <= _MOST_FOLDED:
        return None
    return (
        f"the displacement field folds, over {folded:.1%} of the body, so the registered series"
        " shows some tissue twice and leaves some out. Look at it before you measure in it"
    )


def unexplained_shares(flow: Flow, field: Array) -> HostArray:
    """For each frame, the share of its detail that still differs from the mean frame's, once it is
    warped by `field`. A frame with next to no detail has 0."""
    equations = flow.equations(flow.details(_REDUCTION), field)
    body = flow.body(nodes_of(flow.grid, _REDUCTION)).ravel()
    left, detail = (
        flow.backend.to_host(own) @ body for own in (equations.residual, equations.variance)
    )
    return np.asarray(
        (detail > _LEAST_DETAIL * np.median(detail)) * left / np.maximum(detail, 1e-9)
    )


def about_misfit(unexplained: HostArray, distances: HostArray) -> str | None:
    """`distances` say how far each frame is from rest, in any unit."""
    is_bad = unexplained > _MOST_UNEXPLAINED
    is_deep = distances > np.quantile(distances, 0.75)
    breaths = np.count_nonzero(np.diff(is_deep.astype(int), prepend=0) > 0)
    if breaths > 2:
        at_rest = np.median(unexplained[distances <= np.median(distances)])
        if np.median(unexplained[is_deep]) > at_rest + _MOST_WITH_BREATH:
            is_bad |= unexplained > at_rest + _MOST_WITH_BREATH
    if not len(frames := np.flatnonzero(is_bad)):
        return None
    named = ", ".join(map(str, frames[:_NAMED_FRAMES])) + ", …" * (len(frames) > _NAMED_FRAMES)
    return (
        f"registration leaves much unexplained: {len(frames)} of {len(unexplained)} frames"
        f" [{named}] still differ from the others, in up to {unexplained.max():.0%} of their"
        " detail. Tissue may slide or cross the slice, or noise may hide it. Curves may still show"
        " the motion"
    )
