"""The breath's share of a displacement field, and where the body rests.

A breath, or a shift of the patient, moves a wide region smoothly or all in one direction. A
heartbeat contracts a small one, and what a bolus leaves in a field is as local.
"""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.motion.fields import principal_curves

_CURVES = 8
_LEAST_MOTION = 0.05  # voxels RMS. Noise gives less
# On real cines, a heartbeat's reach is at most 0.19 and its alignment 0.8, unless the field of view
# holds little else. The breaths of benchmarks/registration.py pass at least one of these.
_WIDE_REACH, _ALIGNED = 0.23, 0.85
_FRAMES_FOR_A_SQUARE = 8
_LEAST_SKEW = 0.25  # as in gating
_HEAD_TO_FOOT = 0.5  # the cosine, between that and the breath's direction
_RESTING_SHARE = 0.1  # of the frames


def _is_wide(pattern: HostArray, body: HostArray, aligned: float) -> bool:
    """Of one displacement at each node, (ndim, *nodes).

    Its reach is its size over its gradient's, as a share of the body's width. Its alignment is 1 if
    all of it points one way.
    """
    axes = [axis for axis in range(1, pattern.ndim) if pattern.shape[axis] > 1]
    size = np.linalg.norm(pattern, axis=0)
    power = (body * size**2).sum()
    strain = sum((body * np.gradient(pattern, axis=axis) ** 2).sum() for axis in axes)
    inside = np.nonzero(body > body.max() / 2)
    # The body's width in nodes, leaving out a slab's thin axis.
    thinnest = min(len(np.unique(along)) for along in inside) if body.ndim == 3 else 1
    width = np.sqrt(len(inside[0]) / thinnest)
    alignment = (
        np.linalg.norm((body * size * pattern).reshape(len(pattern), -1).sum(axis=1)) / power
    )
    return bool(power >= strain * (_WIDE_REACH * width) ** 2 or alignment >= aligned)


@dataclass(frozen=True)
class Breath:
    field: HostArray  # (frames, ndim, *nodes)
    depth: HostArray  # its main time curve; zeros if nothing moves
    direction: HostArray  # the body's mean displacement as that rises, (ndim,)

    @classmethod
    def within(
        cls, field: HostArray, supple: HostArray, body: HostArray, main_aligned: float = _ALIGNED
    ) -> "Breath":
        """The part of `field` that follows the time curves of wide patterns.

        Those are looked for in a `supple` estimate of the same motion, which shows a heart
        contract. `main_aligned` is the alignment that is enough for the strongest of them.
        """
        curves, powers = principal_curves(supple, body, _CURVES)
        patterns = np.tensordot(curves.T, supple, 1)
        wide = [
            n
            for n, power in enumerate(powers)
            if power > _LEAST_MOTION**2
            and _is_wide(patterns[n], body, _ALIGNED if n else main_aligned)
        ]
        if not wide:
            return cls(np.zeros_like(field), np.zeros(len(field)), np.zeros(body.ndim))
        depth, kept = curves[:, wide[0]], curves[:, wide]
        if (
            len(field) >= _FRAMES_FOR_A_SQUARE
        ):  # tissue does not move in proportion to a deep breath
            kept = np.column_stack([kept, depth**2 - np.mean(depth**2)])
        fitted = np.tensordot(kept, np.tensordot(np.linalg.pinv(kept, rcond=1e-3), field, 1), 1)
        direction = (patterns[wide[0]] * body).reshape(body.ndim, -1).sum(axis=1)
        return cls(fitted.astype(field.dtype), depth, direction)

    def resting_frames(self, headward: HostArray | None) -> tuple[HostArray, str]:
        """The frames whose position all are to take, and what that is.

        The body rests longest in expiration, and its organs are then nearest to the head.
        `headward` is how far a step along each axis goes that way, over a voxel's mean side.
        """
        depth = self.depth
        skew = np.mean(depth**3) / np.mean(depth**2) ** 1.5 if depth.any() else 0.0
        rise = 0.0 if headward is None else float(headward @ self.direction)
        if abs(skew) >= _LEAST_SKEW:
            inhaled, reason = np.sign(skew) * depth, "where the body rests longest"
        elif abs(rise) > _HEAD_TO_FOOT * np.linalg.norm(self.direction):
            inhaled, reason = -np.sign(rise) * depth, "where the organs are nearest to the head"
        else:
            return np.array([0]), "the first frame's position"
        count = max(1, round(_RESTING_SHARE * len(depth)))
        return np.argsort(inhaled, kind="stable")[:count], f"end-expiration, {reason}"
