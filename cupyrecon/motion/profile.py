"""One line of a series over time, before and after registration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.motion.registration import Registration


@dataclass(frozen=True, eq=False)
class Line:
    axis: int  # of the grid, that it runs along
    through_voxel: Shape
    before: HostArray  # magnitudes, (frames, length)
    after: HostArray

    @classmethod
    def through(
        cls, series: HostArray, registered: HostArray, registration: Registration
    ) -> "Line":
        """Along the axis on which the body moves most, and through the middle of what moves."""
        grid, body = series.shape[1:], registration.body
        powers = (registration.field**2).mean(axis=0) * body
        axis = int(powers.reshape(len(grid), -1).sum(axis=1).argmax())
        weights = powers[axis] if powers.any() else body
        centres = (
            (np.indices(body.shape) + 0.5).reshape(len(grid), -1) @ weights.ravel() / weights.sum()
        )
        voxel = tuple(int(n) for n in centres * np.divide(grid, body.shape))
        line: tuple[Any, ...] = (slice(None), *voxel[:axis], slice(None), *voxel[axis + 1 :])
        return cls(axis, voxel, np.abs(series[line]), np.abs(registered[line]))
