"""A stored trajectory's units, which no format states. The right ones fill the grid's k-space."""

import math
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.mri.trajectory import (
    FILLS,
    PHYSICAL_UNITS,
    UNITS,
    extent_of,
    implied_grid,
    in_cycles_per_fov,
    recognise_units,
    to_cycles_per_fov,
)

_EXACT, _ALIKE, _SAME = 0.06, 0.03, 0.01  # as shares of the grid's k-space


@dataclass(frozen=True)
class Units:
    name: str
    scale: HostArray  # to cycles per field of view, for each axis
    grid: Shape
    doubt: str | None = None

    @property
    def is_usual(self) -> bool:
        """Whether it needs no field of view."""
        return self.name in UNITS


def _other_scales(grid: Shape, fov: HostArray | None) -> dict[str, HostArray]:
    """Physical units, and those that keep one scale for axes of unlike length or resolution."""
    lengths = np.array(grid, float) if fov is None else fov
    per_pixel = lengths / (lengths / grid).min()
    physical = {} if fov is None else {name: fov * n for name, n in PHYSICAL_UNITS.items()}
    return physical | {
        "halves of the grid (±1)": np.divide(grid, 2),
        "cycles per longest field of view": lengths / lengths.max(),
        "cycles per smallest pixel": per_pixel,
        "radians per smallest pixel": per_pixel / (2 * np.pi),
    }


@dataclass(frozen=True)
class _Candidate:
    name: str
    scale: HostArray
    reach: HostArray  # the share of the grid's k-space that the trajectory fills, by axis

    @property
    def miss(self) -> float:
        return float(np.abs(self.reach - 1).max(initial=0))

    @property
    def fills(self) -> bool:
        return bool(FILLS[0] <= self.reach.max(initial=0) <= FILLS[1])


def _doubt(chosen: _Candidate, fitting: list[_Candidate]) -> str | None:
    """Unless it reaches the edge of k-space, a unit that needs the header is not certain."""
    fill = chosen.reach.max(initial=0)
    rivals = [
        other.name
        for other in fitting
        if other.name in PHYSICAL_UNITS
        and other.miss < chosen.miss
        and not np.allclose(other.scale, chosen.scale, rtol=_ALIKE)
    ]
    if abs(fill - 1) <= _EXACT or (chosen.name in UNITS and not rivals):
        return None
    others = f", but {' or '.join(rivals)} would fit too" if rivals else ""
    return (
        "the trajectory's units are not stated. It is read in"
        f" {UNITS.get(chosen.name, chosen.name)}, in which it covers {fill:.0%} of the image's"
        f" k-space{others}. State them with --traj-units"
    )


def _recognised(traj: HostArray, grid: Shape, fov: HostArray | None) -> Units:
    """One of the three usual units, unless another reaches the edge exactly and they do not."""
    extent = extent_of(traj)
    scales = {name: to_cycles_per_fov(name, grid) for name in UNITS} | _other_scales(grid, fov)
    candidates = {
        name: _Candidate(name, scale, (2 * extent * scale / grid)[extent > 0])
        for name, scale in scales.items()
    }
    fitting = sorted((c for c in candidates.values() if c.fills), key=lambda c: c.miss)
    try:
        chosen = candidates[recognise_units(traj, grid)]
    except InputError:
        if not fitting or fitting[0].name in UNITS:
            raise
        chosen = fitting[0]
    if fitting and fitting[0].miss < min(_EXACT, chosen.miss - _SAME):
        chosen = fitting[0]
    return Units(chosen.name, chosen.scale, grid, _doubt(chosen, fitting))


def _grid_of_spokes(traj: HostArray, readout_axis: int, edge: float) -> Shape | None:
    """The grid whose field of view the samples along straight spokes just cover."""
    spokes = np.moveaxis(traj, readout_axis, -2).reshape(
        -1, traj.shape[readout_axis], traj.shape[-1]
    )
    steps = np.linalg.norm(np.diff(spokes, axis=1), axis=-1)
    chords = np.linalg.norm(spokes[:, -1] - spokes[:, 0], axis=-1)
    if not chords.all() or (steps.sum(axis=1) > 1.02 * chords).any():
        return None
    if traj.shape[-1] == 3 and not np.ptp(spokes[..., 2], axis=1).any():
        return None  # a stack, whose depth they do not tell
    return (2 * math.ceil(edge / np.median(steps) - 0.25),) * int(traj.shape[-1])


def _without_grid(traj: HostArray, named: str | None, readout_axis: int) -> Units:
    extent = extent_of(traj).max()
    for name, edge in (("pixel", 0.5), ("radians", math.pi)):
        fits = named == name or (named is None and 0.9 <= extent / edge <= 1.05)
        if fits and (grid := _grid_of_spokes(traj, readout_axis, edge)):
            return Units(name, to_cycles_per_fov(name, grid), grid)
    return Units("fov", np.ones(traj.shape[-1]), implied_grid(traj, named))


def units_of(
    traj: HostArray,
    grid: Shape | None,
    fov: tuple[float, ...] | None,
    named: str | None,
    readout_axis: int = -2,
) -> Units:
    """Of points (..., ndim), with the grid that they imply if none is given. `fov` is in mm."""
    ndim = traj.shape[-1]
    if not np.isfinite(traj).all():
        raise InputError("the trajectory holds NaN or infinity")
    if grid is not None and len(grid) != ndim:
        raise InputError(f"the trajectory has {ndim} components, but the grid is {grid}")
    lengths = np.array(fov[:ndim]) if fov and len(fov) >= ndim and all(fov[:ndim]) else None
    if named in PHYSICAL_UNITS:
        if lengths is None:
            raise InputError(f"a trajectory in {named} needs the field of view. Give it with --fov")
        scale = lengths * PHYSICAL_UNITS[named]
        units = Units(named, scale, grid or implied_grid(traj * scale, "fov"))
    elif grid is None:
        units = _without_grid(traj, named, readout_axis)
    elif named:
        units = Units(named, to_cycles_per_fov(named, grid), grid)
    else:
        units = _recognised(traj, grid, lengths)
    # Refuses one that reaches far past the grid.
    if units.is_usual:
        in_cycles_per_fov(extent_of(traj)[None], units.name, units.grid)
    else:
        in_cycles_per_fov(extent_of(traj)[None] * units.scale, "fov", units.grid)
    return units
