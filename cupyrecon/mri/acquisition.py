"""One slice of a scan, as arrays in the package's conventions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cupyrecon.backend.foreign import adopt, on_host
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.mri.trajectory import implied_grid, in_cycles_per_fov, spatial_components


@dataclass(frozen=True)
class Placement:
    """Where an image lies in the patient and in its scan. Lengths are in mm, in DICOM's axes."""

    voxel_size: tuple[float, ...] | None = (
        None  # along each grid axis, then a 2-D slice's thickness
    )
    directions: tuple[tuple[float, ...], ...] | None = None  # a unit vector for each of those
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)  # of the voxel at index n // 2
    frame_seconds: float | None = None
    index: Mapping[str, int] = field(default_factory=dict)  # its slice, echo and set
    crop: Shape | None = None  # the part of the grid that is kept, around its centre
    bart_dims: Shape | None = None  # the BART dimension of each axis of (frames, *grid)
    protocol: Mapping[str, str] = field(default_factory=dict)  # by DICOM keyword
    patient: Mapping[str, str] = field(default_factory=dict, repr=False)  # likewise


@dataclass(frozen=True)
class Acquisition:
    """k-space and what is needed to read it. `reconstruct` describes the arrays."""

    kspace: Array = field(repr=False)
    mask: Array | None = field(default=None, repr=False)
    traj: Array | None = field(default=None, repr=False)
    sens: Array | None = field(default=None, repr=False)
    shape: Shape | None = None
    traj_units: str | None = None
    calibration: Array | None = field(default=None, repr=False)  # (coils, *grid), for coil maps
    placement: Placement = field(default_factory=Placement)
    noise: HostArray | None = field(default=None, repr=False)  # (coils, samples), of a noise scan

    @property
    def grid(self) -> Shape:
        return tuple(self.shape or self.kspace.shape[2:])

    def checked(self) -> "Acquisition":
        """With every shape verified and made full, and `mask` and `traj` on the host."""
        kspace = adopt(self.kspace, "k-space")
        sens = None if self.sens is None else adopt(self.sens, "sens")
        mask = None if self.mask is None else _finite_on_host(self.mask, "the mask") != 0
        if kspace.size == 0:
            raise InputError(f"k-space is empty: its shape is {kspace.shape}")
        if self.traj is None:
            kspace, traj = _full_cartesian(kspace, mask, sens), None
            grid = kspace.shape[2:]
            if self.shape is not None and _as_grid(self.shape) != grid:
                raise InputError(
                    f"shape is {self.shape}, but Cartesian k-space has the grid {grid}"
                )
        else:
            traj, grid = self._checked_trajectory(kspace, sens)
        if sens is not None:
            sens = sens[None] if sens.shape == grid else sens
            if sens.shape != (expected := (kspace.shape[1], *grid)):
                raise InputError(f"sens has shape {sens.shape}, but (coils, *grid) is {expected}")
        if mask is not None:
            mask = _full_mask(mask, (len(kspace), *kspace.shape[2:]))
        units = None if traj is None else "fov"
        return replace(
            self, kspace=kspace, mask=mask, traj=traj, sens=sens, shape=grid, traj_units=units
        )

    def _checked_trajectory(self, kspace: Array, sens: Array | None) -> tuple[HostArray, Shape]:
        traj = _finite_on_host(self.traj, "the trajectory")
        if traj.dtype.kind == "c":
            raise InputError("the trajectory must be real, with its components along the last axis")
        traj = traj[None] if traj.shape[:-1] == kspace.shape[2:] else traj
        if (
            kspace.ndim < 3
            or traj.shape[1:-1] != kspace.shape[2:]
            or len(traj) not in (1, len(kspace))
        ):
            raise InputError(
                f"k-space {kspace.shape} and the trajectory {traj.shape} disagree. They must be"
                " (frames, coils, *samples) and (frames or 1, *samples, ndim)"
            )
        grid = self.shape if self.shape is not None or sens is None else sens.shape[1:]
        grid = None if grid is None else _as_grid(grid)
        traj = spatial_components(traj.astype(float), grid)
        grid = grid or _as_grid(implied_grid(traj, self.traj_units))
        if traj.shape[-1] != len(grid):
            raise InputError(
                f"the trajectory has {traj.shape[-1]} components, but the grid is {grid}"
            )
        return in_cycles_per_fov(traj, self.traj_units, grid), grid


def _as_grid(shape: Any) -> Shape:
    sizes = np.atleast_1d(shape)
    if sizes.dtype.kind not in "iu" or sizes.shape not in ((2,), (3,)) or sizes.min() < 1:
        raise InputError(f"the image grid must be two or three positive whole numbers, not {shape}")
    return tuple(map(int, sizes))


def _finite_on_host(array: Any, name: str) -> HostArray:
    values = on_host(adopt(array, name))
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity")
    return values


def _full_cartesian(kspace: Array, mask: HostArray | None, sens: Array | None) -> Array:
    """`kspace` with the frame and coil axes that it may have left out, where that is clear."""
    if kspace.ndim == 2:
        return kspace[None, None]
    if kspace.ndim == 3 and sens is not None and sens.shape == kspace.shape:
        return kspace[None]
    if kspace.ndim == 3 and (len(kspace) == 1 or (mask is not None and mask.shape == kspace.shape)):
        return kspace[:, None]
    if kspace.ndim not in (4, 5):
        raise InputError(
            f"k-space has shape {kspace.shape}, but must be (frames, coils, *grid) with a 2-D or"
            " 3-D grid. Give one coil as kspace[:, None], and one frame as kspace[None]"
        )
    return kspace


def _full_mask(mask: HostArray, series: Shape) -> HostArray:
    if mask.ndim == len(series) + 1 and mask.shape[1] == 1:  # made to broadcast over coils
        mask = mask[:, 0]
    padded = (1,) * (len(series) - mask.ndim) + mask.shape
    if len(padded) > len(series) or any(
        m not in (1, n) for m, n in zip(padded, series, strict=True)
    ):
        raise InputError(f"the mask has shape {mask.shape}, which does not broadcast to {series}")
    if not mask.any():
        raise InputError("the mask selects no sample")
    return mask.reshape(padded)


def centre_slices(shape: Shape, kept: Shape) -> tuple[slice, ...]:
    """The `kept` part of `shape` that leaves index n // 2 at the centre."""
    starts = (size // 2 - part // 2 for size, part in zip(shape, kept, strict=True))
    return tuple(slice(start, start + part) for start, part in zip(starts, kept, strict=True))
