"""What an `Encoding` samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.mri.arrays import (
    checked_basis,
    finite_on_host,
    for_each_sample,
    mask_and_weights,
    real_trajectory,
    trajectory_and_grid,
)
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.model import ForwardModel
from cupyrecon.operators.subspace import Subspace
from cupyrecon.parameters import checked, listed, whole

_SERIES = listed(whole(1), "(frames, *grid), with a grid of two or three axes", 3, 4)


def _trajectory(given: Any, series: Shape, units: str | None) -> HostArray:
    traj = real_trajectory(given)
    traj = traj[None] if traj.ndim == 2 else traj
    if traj.ndim < 3 or len(traj) not in (1, series[0]) or not traj.size:
        raise InputError(
            f"the trajectory has shape {traj.shape}, but must be (frames or 1, *samples, ndim) for"
            f" {series[0]} frames. If all frames share it, pass traj[None]"
        )
    return trajectory_and_grid(traj, series[1:], units)[0].copy()


def _taken_and_weights(mask: Any, weights: Any, shape: Shape) -> tuple[HostArray, HostArray | None]:
    """Unlike a scan's, the values of this mask count even if all are alike: no scale is hidden."""
    values = np.ones((), bool) if mask is None else finite_on_host(mask, "the mask")
    if values.imag.any() or (values.real < 0).any():
        raise InputError("the mask must be real and not negative")
    taken, weights = mask_and_weights(values != 0, weights, shape)
    if ((values != 0) & (values != 1)).any():
        sizes = for_each_sample(values.real.astype(float), shape, "the mask")
        weights = sizes if weights is None else sizes * weights
    return np.asarray(taken), weights


@dataclass(frozen=True)
class Sampling:
    """All of an encoding but its maps, as checked host arrays."""

    model: ForwardModel
    mask: HostArray  # it broadcasts to (frames, *samples), as the weights do
    weights: HostArray | None

    @classmethod
    def checked(
        cls, shape: Any, *, mask: Any, traj: Any, weights: Any, basis: Any, traj_units: str | None
    ) -> "Sampling":
        """From the arguments of `Encoding`. It shares no memory with them."""
        series = checked("shape", shape, _SERIES)
        frames = series[0]
        if traj is not None:
            traj = _trajectory(traj, series, traj_units)
        if basis is not None and len(basis := checked_basis(basis).copy()) != frames:
            raise InputError(
                f"the basis has {len(basis)} frames, but shape, which is the series', has {frames}"
            )
        model = ForwardModel(series, traj, None if basis is None else Subspace.as_given(basis))
        return cls(model, *_taken_and_weights(mask, weights, (frames, *model.samples)))

    def operator(self, trust: HostArray, backend: Backend, dtype: np.dtype[Any]) -> CoilEncoding:
        """With no maps, and the sample weights W = `trust`."""
        encoding = self.model.encoding(trust, None, backend, dtype, balanced=False)
        encoding.keep_plans()
        return encoding
