"""Checking the arrays that describe a scan, and bringing them to the package's conventions."""

from typing import Any

import numpy as np

from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.mri.options import MOST_CURVES
from cupyrecon.mri.trajectory import implied_grid, in_cycles_per_fov, spatial_components


def as_grid(shape: Any) -> Shape:
    sizes = np.atleast_1d(shape)
    if sizes.dtype.kind not in "iu" or sizes.shape not in ((2,), (3,)) or sizes.min() < 1:
        raise InputError(f"the image grid must be two or three positive whole numbers, not {shape}")
    return tuple(map(int, sizes))


def finite_on_host(array: Any, name: str) -> HostArray:
    values = on_host(adopt(array, name))
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity")
    return values


def checked_basis(given: Any) -> HostArray:
    basis = finite_on_host(given, "the basis")
    basis = basis[:, None] if basis.ndim == 1 else basis
    if basis.ndim != 2 or not 0 < basis.shape[1] <= min(len(basis), MOST_CURVES):
        raise InputError(
            f"the basis has shape {basis.shape}, but must be (frames, coefficients), with no more"
            f" coefficients than frames, and at most {MOST_CURVES}"
        )
    sizes = np.abs(basis).max(axis=0).astype(float)
    values = np.linalg.svd(basis / np.where(sizes, sizes, 1), compute_uv=False)
    if values[-1] <= 1e-6 * values[0]:
        raise InputError("a curve of the basis is zero, or a mix of the others. Leave it out")
    return basis


def real_trajectory(given: Any) -> HostArray:
    traj = finite_on_host(given, "the trajectory")
    if traj.dtype.kind == "c":
        raise InputError("the trajectory must be real, with its components along the last axis")
    return traj


def trajectory_and_grid(
    traj: HostArray, grid: Shape | None, units: str | None
) -> tuple[HostArray, Shape]:
    """`traj` in cycles per field of view; and `grid`, or else the one that it implies."""
    traj = spatial_components(traj.astype(float, copy=False), grid)
    grid = grid or as_grid(implied_grid(traj, units))
    if traj.shape[-1] != len(grid):
        raise InputError(f"the trajectory has {traj.shape[-1]} components, but the grid is {grid}")
    return in_cycles_per_fov(traj, units, grid), grid


def full_maps(sens: Array, coils: int, grid: Shape) -> Array:
    sens = sens[None] if sens.shape == grid else sens
    if (expected := (coils, *grid)) not in (sens.shape, sens.shape[1:]):
        raise InputError(
            f"sens has shape {sens.shape}, but (coils, *grid) is {expected}. Several sets of maps"
            " go along an axis before those"
        )
    return sens


def for_each_sample(values: HostArray, series: Shape, name: str) -> HostArray:
    """`values` with as many axes as `series`, (frames, *samples), to which they must broadcast."""
    if values.ndim == len(series) + 1 and values.shape[1] == 1:  # made to broadcast over coils
        values = values[:, 0]
    padded = (1,) * (len(series) - values.ndim) + values.shape
    if len(padded) > len(series) or any(
        m not in (1, n) for m, n in zip(padded, series, strict=True)
    ):
        raise InputError(f"{name} has shape {values.shape}, which does not broadcast to {series}")
    return values.reshape(padded)


def mask_and_weights(
    mask: HostArray | None, weights: Array | None, series: Shape
) -> tuple[HostArray | None, HostArray | None]:
    """Which samples count; and their weights, from both arrays, unless all are the same."""
    if weights is not None:
        weights = for_each_sample(finite_on_host(weights, "weights"), series, "weights")
        if (weights.imag != 0).any() or (weights.real < 0).any() or not weights.any():
            raise InputError("weights must be real and not negative, and some must be above 0")
        weights = weights.real.astype(float)
    if mask is None:
        return None, weights
    values = for_each_sample(mask, series, "the mask")
    mask = values != 0 if weights is None else (values != 0) & (weights != 0)
    if not mask.any():
        raise InputError("the mask selects no sample")
    if values.dtype != bool:
        sizes = np.abs(values).astype(float)
        if sizes[values != 0].min() < (1 - 1e-5) * sizes.max():
            weights = sizes if weights is None else sizes * weights
    return mask, weights
