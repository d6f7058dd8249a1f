"""Each sample's time and slice phases: checked as given, or made from a dwell time or a factor."""

from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.mri.arrays import finite_on_host, for_each_sample
from cupyrecon.mri.field_maps import checked_field
from cupyrecon.mri.options import MOST_SLICES
from cupyrecon.mri.trajectory import readout_axis
from cupyrecon.operators.cartesian import collapse_constant_axes
from cupyrecon.operators.physics import Physics

NO_TIMES = (
    "a field map needs the samples' times. Give the time between a readout's samples with"
    " dwell_seconds (--dwell-seconds), or each sample's with sample_times"
)
TWO_TIMES = "give dwell_seconds or sample_times, not both"
LONGEST_READOUT = 1.0  # s


def readout_axis_of(traj: HostArray | None, taken: HostArray) -> int:
    """The axis of (frames, *samples) that readouts run along. On a grid it is the first one that
    the mask varies least along."""
    if traj is not None:
        return readout_axis(traj)
    return 1 + int(np.argmin(collapse_constant_axes(taken).shape[1:]))


def _real(given: Any, name: str, unit: str) -> HostArray:
    values = finite_on_host(given, name)
    if values.imag.any():
        raise InputError(f"{name} must be real, in {unit}")
    return np.asarray(values.real, float)


def checked_times(given: Any, series: Shape) -> HostArray:
    times = for_each_sample(_real(given, "sample_times", "seconds"), series, "sample_times")
    times = collapse_constant_axes(times)
    if np.ptp(times) > LONGEST_READOUT:
        raise InputError(
            f"the samples' times span {np.ptp(times):.4g} s, and at most {LONGEST_READOUT:g} is"
            " taken. They count in seconds, and anew for each readout"
        )
    return times.copy()


def real_phases(given: Any) -> HostArray:
    phases = _real(given, "slice_phases", "radians")
    if not phases.ndim or not 0 < len(phases) <= MOST_SLICES:
        raise InputError(
            f"slice_phases has shape {phases.shape}, but must be (slices, frames, *samples), with"
            f" at most {MOST_SLICES} slices"
        )
    return phases


def checked_phases(given: Any, series: Shape) -> HostArray:
    phases = real_phases(given)
    name = f"each of the {len(phases)} slices' slice_phases"
    return np.stack([for_each_sample(own, series, name) for own in phases])


def checked_physics(
    given: Physics, slices: int, series: Shape, grid: Shape, image: Shape
) -> Physics:
    """For samples of `series`, (frames, *samples). It shares no memory with what was given."""
    field, times, phases = given.field_map, given.sample_times, given.slice_phases
    return Physics(
        None if field is None else checked_field(field, slices, grid, image),
        None if times is None else checked_times(times, series),
        None if phases is None else checked_phases(phases, series),
    )


def slice_maps(sens: Array, slices: int, coils: int, grid: Shape) -> Array:
    """The maps of simultaneous slices as (slices, sets, coils, *grid)."""
    maps = sens[:, None] if sens.ndim == len(grid) + 2 else sens
    if (len(maps), *maps.shape[2:]) != (slices, coils, *grid):
        raise InputError(
            f"sens has shape {sens.shape}, but simultaneous slices each need their own maps:"
            f" (slices, coils, *grid) is {(slices, coils, *grid)}. Several sets go after the slices"
        )
    return maps


def dwell_times(dwell_seconds: float, series: Shape, axis: int) -> HostArray:
    """Each sample's index along the readout `axis`, times the dwell time."""
    shape = [size if number == axis else 1 for number, size in enumerate(series)]
    return checked_times(np.arange(series[axis]).reshape(shape) * dwell_seconds, series)


def cycled_phases(slices: int, steps: HostArray) -> HostArray:
    """CAIPIRINHA (Breuer and others, 2005): slice s has the phase 2π s · step / slices."""
    return np.asarray(2 * np.pi / slices * np.multiply.outer(np.arange(slices), steps % slices))
