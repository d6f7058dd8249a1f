"""What an `Encoding` samples."""

from dataclasses import dataclass, replace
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
from cupyrecon.mri.options import DWELL
from cupyrecon.mri.sample_physics import (
    NO_TIMES,
    TWO_TIMES,
    checked_physics,
    dwell_times,
    readout_axis_of,
    real_phases,
)
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.model import ForwardModel
from cupyrecon.operators.phase_terms import phase_terms
from cupyrecon.operators.physics import Physics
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


def _checked_physics(
    given: Physics, dwell_seconds: Any, model: ForwardModel, taken: HostArray
) -> Physics:
    samples = (model.series[0], *model.samples)
    if dwell_seconds is not None:
        if given.sample_times is not None:
            raise InputError(TWO_TIMES)
        axis = readout_axis_of(model.traj, taken)
        times = dwell_times(checked("dwell_seconds", dwell_seconds, DWELL), samples, axis)
        given = replace(given, sample_times=times)
    if given.field_map is not None and given.sample_times is None:
        raise InputError(NO_TIMES)
    slices = 1 if given.slice_phases is None else len(real_phases(given.slice_phases))
    physics = checked_physics(given, slices, samples, model.grid, model.grid)
    phase_terms(physics, taken, len(model.grid))  # to refuse it now, and not at first use
    return physics


@dataclass(frozen=True)
class Sampling:
    """All of an encoding but its maps, as checked host arrays."""

    model: ForwardModel
    mask: HostArray  # it broadcasts to (frames, *samples), as the weights do
    weights: HostArray | None

    @classmethod
    def checked(
        cls,
        shape: Any,
        *,
        mask: Any,
        traj: Any,
        weights: Any,
        basis: Any,
        traj_units: str | None,
        physics: Physics,
        dwell_seconds: Any,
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
        taken, weights = _taken_and_weights(mask, weights, (frames, *model.samples))
        physics = _checked_physics(physics, dwell_seconds, model, taken)
        return cls(replace(model, physics=physics), taken, weights)

    def operator(self, trust: HostArray, backend: Backend, dtype: np.dtype[Any]) -> CoilEncoding:
        """With no maps, and the sample weights W = `trust`."""
        encoding = self.model.encoding(trust, None, backend, dtype, balanced=False)
        encoding.keep_plans()
        return encoding
