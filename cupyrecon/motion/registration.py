"""The field that holds a series in one position."""

import functools
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.motion.breath import Breath
from cupyrecon.motion.doubts import about_folds, about_misfit, unexplained_shares
from cupyrecon.motion.fields import displaced, inverse
from cupyrecon.motion.flow import Flow, Level, coarse_levels

# A stiff field is the more accurate, and a supple one tells a heartbeat from a breath.
_FINE_LEVELS = (Level(2, 3, stiffness=0.5), Level(1, 2, stiffness=0.3))
_SUPPLE = Level(1, 3, stiffness=0.03)
# A chest whose wall moves outwards has an alignment of 0.8 to 0.9. The main pattern of a real cine
# has at most 0.68, unless the field of view holds little but the heart.
_MAIN_ALIGNED = 0.77


@dataclass(frozen=True)
class Registration:
    """The displacement that takes the breath out of a series.

    field: at the nodes, and on the host. See `motion.fields`.
    position: in words, the one that it takes every frame to.
    body: each node's share of the body.
    findings: what is doubtful about it.
    """

    field: HostArray
    position: str
    body: HostArray
    findings: list[str]

    @property
    def moves(self) -> bool:
        return bool(self.field.any())

    @functools.cached_property
    def largest(self) -> float:
        """The longest displacement within the body, in voxels."""
        inside = self.body > self.body.max() / 2
        return round(float(np.linalg.norm(self.field, axis=1)[:, inside].max()), 2)

    @classmethod
    def of(
        cls,
        magnitudes: Array,
        backend: Backend,
        *,
        expiration: HostArray | None = None,
        headward: HostArray | None = None,
    ) -> "Registration":
        """`expiration` lists the frames that are known to be at its end. See `Breath` otherwise."""
        flow = Flow(magnitudes, backend)
        for level in (*coarse_levels(flow.grid), *_FINE_LEVELS):
            flow.improve(level)
        stiff, body = backend.to_host(flow.field), flow.body(flow.field.shape[2:])
        flow.improve(_SUPPLE)
        breath = Breath.within(stiff, backend.to_host(flow.field), body, _MAIN_ALIGNED)
        unexplained = unexplained_shares(flow, backend.to_device(breath.field))
        resting, position = breath.resting_frames(headward)
        if expiration is not None:
            resting, position = expiration, "end-expiration, the first respiratory bin"
        field = _from_position_of(resting, breath.field, flow.grid, backend)
        distances = np.abs(breath.depth - breath.depth[resting].mean())
        doubts = (about_folds(field, flow.grid, body), about_misfit(unexplained, distances))
        return cls(field, position, body, [finding for finding in doubts if finding])


def _from_position_of(
    frames: HostArray, field: HostArray, grid: Shape, backend: Backend
) -> HostArray:
    """The same motion, as it displaces the anatomy of these frames and not that of the mean."""
    rest = field[frames].mean(axis=0, keepdims=True)
    back = backend.to_host(inverse(backend.to_device(rest), grid, backend))
    change, back = (
        backend.to_device(np.broadcast_to(a, field.shape)) for a in (field - rest, back)
    )
    return backend.to_host(displaced(change, back, grid, backend))
