"""Trajectories: their units, their components, and the image size that they imply."""

import logging
import math

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError

log = logging.getLogger("cupyrecon")

UNITS = {
    "fov": "cycles per field of view (±n/2)",
    "pixel": "cycles per pixel (±0.5)",
    "radians": "radians per pixel (±π)",
}
PHYSICAL_UNITS = {  # in cycles per mm
    "1/m": 1e-3,
    "rad/m": 1e-3 / (2 * np.pi),
    "1/cm": 0.1,
    "1/mm": 1.0,
    "rad/mm": 1 / (2 * np.pi),
}
FILLS = (0.7, 1.1)  # the share of the grid's k-space that a trajectory in the right units reaches
_OPTION = "traj_units (--traj-units)"
_FARTHEST = 1.5  # of the grid's edge: a circle through the corners reaches √2


def extent_of(traj: HostArray) -> HostArray:
    return np.array([np.abs(component).max() for component in np.moveaxis(traj, -1, 0)])


def to_cycles_per_fov(units: str, grid: Shape) -> HostArray:
    sizes = np.array(grid, float)
    factors = {"fov": np.ones_like(sizes), "pixel": sizes, "radians": sizes / (2 * np.pi)}
    return np.asarray(factors[units])


def _reach(traj: HostArray, units: str, grid: Shape) -> float:
    """How far the trajectory goes, where 1 is the edge of the grid's k-space."""
    return float((extent_of(traj) * to_cycles_per_fov(units, grid) * 2 / np.array(grid)).max())


def spatial_components(traj: HostArray, grid: Shape | None) -> HostArray:
    """`traj` without a third column that holds only zeros, or density weights."""
    if traj.shape[-1] == 3 and (grid is None or len(grid) == 2):
        third = traj[..., 2]
        if not third.any():
            return traj[..., :2]
        if third.min() >= 0:
            log.info("the trajectory's third column is never negative: taken as density weights")
            return traj[..., :2]
    return traj


def implied_grid(traj: HostArray, units: str | None) -> Shape:
    """The smallest even grid that holds a trajectory in cycles per field of view."""
    if units not in (None, "fov") or (units is None and extent_of(traj).max() <= 1.05 * np.pi):
        raise InputError(
            "the trajectory does not give the image size, as it is not in cycles per field of"
            " view. Pass shape (--shape), or coil maps"
        )
    return tuple(2 * max(1, math.ceil(edge - 0.01)) for edge in extent_of(traj))


def recognise_units(traj: HostArray, grid: Shape) -> str:
    """The one unit in which `traj` about fills the grid's k-space, for files that name none."""
    reaches = {units: _reach(traj, units, grid) for units in UNITS}
    fitting = [units for units, reach in reaches.items() if FILLS[0] <= reach <= FILLS[1]]
    if not fitting and reaches["radians"] > _FARTHEST >= reaches["fov"] >= 0.25:
        fitting = ["fov"]  # no other reading is possible
    if len(fitting) != 1:
        readings = "; ".join(f"{reach:.0%} in {UNITS[units]}" for units, reach in reaches.items())
        raise InputError(
            f"the trajectory's units are unclear. It reaches ±{extent_of(traj).max():.4g}, which on"
            f" a grid of {grid} is this much of k-space: {readings}. Name them with {_OPTION},"
            f" which with a field of view (--fov) also takes {', '.join(PHYSICAL_UNITS)}"
        )
    return fitting[0]


def in_cycles_per_fov(traj: HostArray, units: str | None, grid: Shape) -> HostArray:
    """`traj`, checked against its units. Unnamed ones are cycles per field of view."""
    if units is not None and units not in UNITS:
        raise InputError(f"{_OPTION} must be one of {', '.join(UNITS)}, not {units!r}")
    reach = _reach(traj, units or "fov", grid)
    looks_normalised = _reach(traj, "radians", grid) <= 1.1 and reach < 0.7
    if reach > _FARTHEST or (units is None and looks_normalised):
        raise InputError(
            f"the trajectory reaches ±{extent_of(traj).max():.4g}, which in {UNITS[units or 'fov']}"
            f" is {reach:.0%} of the k-space of a grid of {grid}. Check the image size, or set"
            f" {_OPTION} to one of: {'; '.join(f'{k}, {v}' for k, v in UNITS.items())}"
        )
    return traj if units in (None, "fov") else np.asarray(traj * to_cycles_per_fov(units, grid))


def readout_axis(traj: HostArray) -> int:
    """The axis of (frames, *samples, ndim) along which the points lie closest together.

    Spokes in angular order may lie closer still, so an axis that leads outwards goes first.
    """
    axes = [axis for axis in range(1, traj.ndim - 1) if traj.shape[axis] > 1][::-1]
    if len(axes) < 2:
        return axes[0] if axes else 1
    radii = np.linalg.norm(traj[:1], axis=-1)
    outwards = {axis: np.abs(np.diff(radii, axis=axis)).mean() for axis in axes}
    steps = {axis: np.linalg.norm(np.diff(traj[:1], axis=axis), axis=-1).mean() for axis in axes}
    radial = [axis for axis in axes if outwards[axis] > 0.8 * steps[axis]]
    return min(radial or axes, key=steps.__getitem__)
