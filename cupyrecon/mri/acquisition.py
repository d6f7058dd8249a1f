"""One slice of a scan, as arrays in the package's conventions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic

import numpy as np

from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.terms import Array, HostArray, Kind, Shape
from cupyrecon.errors import InputError
from cupyrecon.mri.arrays import (
    as_grid,
    checked_basis,
    finite_on_host,
    full_maps,
    mask_and_weights,
    real_trajectory,
    trajectory_and_grid,
)
from cupyrecon.mri.options import Preparation
from cupyrecon.mri.trajectory import spatial_components

if TYPE_CHECKING:
    from cupyrecon.mri.physiology import Physiology
    from cupyrecon.mri.slices import SliceParts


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
    stack: Shape | None = None  # for a slice of a stack of stars: the stack's axis and length
    trigger_seconds: float | None = None  # for a cine: from the R wave to its first frame
    uneven_times: tuple[float, ...] | None = None  # of the frames in s, if far from evenly spaced
    frame_axis: str = "frame"  # or "echo" or "coefficient", if those stand as the frames
    periodic: bool = False  # the frames are the phases of a heartbeat
    second_time: int | None = None  # the length of a second time axis; the frames are its inner one
    gating: Mapping[str, Any] | None = field(default=None, repr=False)  # see `Gating.report`

    def without_times(self) -> "Placement":
        return replace(self, frame_seconds=None, trigger_seconds=None, uneven_times=None)

    def time_shape(self, frames: int) -> Shape:
        """Of so many frames in all."""
        return (self.second_time, frames // self.second_time) if self.second_time else (frames,)

    def frame_times(self, frames: int) -> HostArray:
        """In seconds from the first; all 0 if they are unknown."""
        if self.uneven_times is not None and len(self.uneven_times) == frames:
            return np.array(self.uneven_times)
        return np.arange(frames) * (self.frame_seconds or 0.0)


@dataclass(frozen=True)
class Acquisition(Generic[Kind]):
    """One slice's k-space, and what is needed to read it: a part of a `Scan`.

    Build one as `Acquisition(kspace, mask=…, traj=…, sens=…, shape=…, traj_units=…, weights=…,
    basis=…, noise=…)`. `reconstruct` describes those arrays; `noise` is a noise scan's
    (coils, samples). The other fields are the package's own.
    """

    kspace: Kind = field(repr=False)
    mask: Array | None = field(default=None, repr=False)
    traj: Array | None = field(default=None, repr=False)
    sens: Array | None = field(default=None, repr=False)
    shape: Shape | None = None
    traj_units: str | None = None
    calibration: Array | None = field(default=None, repr=False)  # (coils, *grid), for coil maps
    placement: Placement = field(default_factory=Placement)
    weights: Array | None = field(default=None, repr=False)
    noise: HostArray | None = field(default=None, repr=False)  # (coils, samples), of a noise scan
    options: Preparation = field(default_factory=Preparation, repr=False)
    slice_parts: "SliceParts | None" = field(default=None, repr=False)  # if it is one of several
    as_loaded: Array | None = field(default=None, repr=False)  # `kspace`, unless that was replaced
    file_warnings: tuple[str, ...] = field(
        default=(), repr=False
    )  # of `warnings`: the whole file's
    readouts_last: bool = field(default=False, repr=False)  # known to run along the last axis
    basis: Array | None = field(default=None, repr=False)  # (frames, coefficients)
    physiology: "Physiology | None" = field(default=None, repr=False)  # to gate it by
    # If set, the samples are still in the file, and `kspace` only has their shape. It takes the
    # frame and place of some readouts, and returns them: (…, coils, samples).
    fetch: Callable[[HostArray, HostArray], HostArray] | None = field(default=None, repr=False)

    # What preparation adds.
    prepared: bool = field(default=False, repr=False)
    gain: float = field(default=1.0, repr=False)  # k-space times this can be squared safely
    unmixing: HostArray | None = field(default=None, repr=False)  # (original coils, coils)
    warnings: tuple[str, ...] = ()

    @property
    def grid(self) -> Shape:
        return tuple(self.shape or self.kspace.shape[2:])

    @property
    def has_basis(self) -> bool:
        """One that was given, or is still to be learnt."""
        return self.basis is not None or bool(self.options.learnt_curves)

    @property
    def order(self) -> int:
        """How many images are solved for: one for each frame, or for each curve of a basis."""
        given = None if self.basis is None else self.basis.shape[1]
        return int(given or self.options.learnt_curves or len(self.kspace))

    @property
    def taken(self) -> HostArray:
        """The mask of a checked scan at its full shape, (frames, *samples)."""
        samples = (len(self.kspace), *self.kspace.shape[2:])
        return np.broadcast_to(True if self.mask is None else self.mask, samples)

    @property
    def trust(self) -> HostArray:
        """What each sample's squared misfit is multiplied by: 1 for a typical one, 0 if masked."""
        if self.weights is None:
            return self.taken
        squares = (self.weights / self.weights.max()) ** 2 * self.taken
        return np.asarray(squares * (squares.sum() / (squares**2).sum()), np.float32)

    def on_wider_grid(self: "Acquisition", wide: Shape) -> "Acquisition":
        """A non-Cartesian scan with more pixels of the same size, to be cropped off in the end."""
        if wide == self.grid:
            return self
        return replace(
            self,
            kspace=self.kspace * math.sqrt(math.prod(self.grid) / math.prod(wide)),
            traj=np.asarray(self.traj) * np.divide(wide, self.grid),
            shape=wide,
            placement=replace(self.placement, crop=self.placement.crop or self.grid),
        )

    def warned(self, finding: str) -> "Acquisition":
        return replace(self, warnings=(*self.warnings, finding))

    def checked(self) -> "Acquisition":
        """With every shape verified and made full, and `mask`, `weights` and `traj` on the host."""
        kspace = adopt(self.kspace, "k-space")
        sens = None if self.sens is None else adopt(self.sens, "sens")
        mask = None if self.mask is None else finite_on_host(self.mask, "the mask")
        if kspace.size == 0:
            raise InputError(f"k-space is empty: its shape is {kspace.shape}")
        if self.traj is None:
            kspace, traj = _full_cartesian(kspace, mask, sens), None
            grid = kspace.shape[2:]
            if self.shape is not None and as_grid(self.shape) != grid:
                raise InputError(
                    f"shape is {self.shape}, but Cartesian k-space has the grid {grid}"
                )
        else:
            traj, grid = self._checked_trajectory(kspace, sens)
        mask, weights = mask_and_weights(mask, self.weights, (len(kspace), *kspace.shape[2:]))
        return replace(
            self,
            kspace=kspace,
            mask=mask,
            weights=weights,
            traj=traj,
            sens=None if sens is None else full_maps(sens, kspace.shape[1], grid),
            basis=None if self.basis is None else checked_basis(self.basis),
            shape=grid,
            traj_units=None if traj is None else "fov",
        )

    def _checked_trajectory(self, kspace: Array, sens: Array | None) -> tuple[HostArray, Shape]:
        traj = real_trajectory(self.traj)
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
        grid = self.shape
        if grid is None and sens is not None:
            grid = grid_of_maps(sens.shape, kspace.shape[1], traj)
        grid = None if grid is None else as_grid(grid)
        return trajectory_and_grid(traj, grid, self.traj_units)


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


def without_empty_sets(sets: Array) -> Array:
    """Maps (sets, coils, *grid), less the last sets if those hold only zeros."""
    while len(sets) > 1 and not sets[-1].any():
        sets = sets[:-1]
    return sets


def grid_of_maps(maps: Shape, coils: int, traj: HostArray) -> Shape:
    """The grid of maps that are (coils, *grid) or (sets, coils, *grid)."""
    planar = spatial_components(traj, None).shape[-1] == 2
    has_sets = len(maps) == 5 or (len(maps) == 4 and planar and maps[1] == coils)
    return maps[1 + has_sets :]


def centre_slices(shape: Shape, kept: Shape) -> tuple[slice, ...]:
    """The `kept` part of `shape` that leaves index n // 2 at the centre."""
    starts = (size // 2 - part // 2 for size, part in zip(shape, kept, strict=True))
    return tuple(slice(start, start + part) for start, part in zip(starts, kept, strict=True))
