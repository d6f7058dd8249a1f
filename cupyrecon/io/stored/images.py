"""Stored images as every format's reader gives them, and their way into a `Series`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.labelled import PARTS, SPACE, Labelled
from cupyrecon.io.writers.series import Quantity, Series
from cupyrecon.io.writers.timing import ALONG, AXES, BIDS_NAMES
from cupyrecon.mri.placement import SETTINGS, VENC, Placement

ORDER = (*PARTS, "frame")


def in_order(labelled: Labelled) -> HostArray:
    """(sets, echoes, slices, frames, *grid). The grid is the axes of space that are longer than
    1, and has at least two."""
    space = [axis for axis in SPACE if labelled.size(axis) > 1]
    space = sorted([*space, *(axis for axis in SPACE if axis not in space)][: max(2, len(space))])
    return np.asarray(labelled.read({}, (*ORDER, *space), "the series"))


def placed_by(affine: HostArray, grid: Shape) -> Placement:
    """The inverse of `Series.affine`."""
    steps = affine[:3, :3]
    sizes = np.linalg.norm(steps, axis=0)
    if not (np.isfinite(affine).all() and sizes.all()):
        return Placement()
    return Placement(
        voxel_size=tuple(sizes.tolist()),
        directions=tuple(map(tuple, (steps / sizes).T.tolist())),
        centre=tuple((affine[:3] @ [*np.array((*grid, 1)[:3]) // 2, 1]).tolist()),
    )


def with_frame_times(placement: Placement, times: HostArray) -> Placement:
    """If they rise."""
    steps = np.diff(times)
    if not len(steps) or not (steps > 0).all():
        return placement
    is_even = np.ptp(steps) < 1e-3 * steps.mean()
    return replace(
        placement,
        frame_seconds=float(steps.mean() if is_even else np.median(steps)),
        uneven_times=None if is_even else tuple((times - times[0]).tolist()),
    )


def _numbers(timing: Mapping[str, Any], name: str) -> HostArray:
    try:
        values = np.asarray(timing.get(name, []), float).ravel()
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"the {name} that is stored with it must be a number, or a list of them")
    return values


@dataclass(frozen=True)
class Images:
    values: HostArray  # (sets, echoes, slices, frames, *grid)
    placements: Sequence[Placement]  # of each slice
    timing: Mapping[str, Any] = field(default_factory=dict)  # see `timing_of`
    # Where each image has its own: (sets, echoes, frames) by DICOM keyword, in DICOM's units.
    settings: Mapping[str, HostArray] = field(default_factory=dict)
    quantity: Quantity | None = None

    def _listed_settings(self) -> dict[str, HostArray]:
        """A list that names no axis runs along the first that has its length."""
        shape, found = (*self.values.shape[:2], self.values.shape[3]), {}
        for keyword, name in BIDS_NAMES.items():
            values = _numbers(self.timing, name) / SETTINGS[keyword]
            usual = ("echo", "frame", "set") if keyword == "EchoTime" else ("frame", "set", "echo")
            for axis in (self.timing.get(ALONG, {}).get(name), *usual):
                if axis in AXES and len(values) in (1, shape[AXES.index(axis)]):
                    along = [len(values) if own == axis else 1 for own in AXES]
                    found[keyword] = np.broadcast_to(values.reshape(along), shape)
                    break
        return found

    def _timed(self, placement: Placement) -> Placement:
        frames = np.arange(self.values.shape[3])
        if len(times := _numbers(self.timing, "VolumeTiming")) == len(frames):
            placement = with_frame_times(placement, times)
        elif len(seconds := _numbers(self.timing, "RepetitionTime")) == 1:
            placement = with_frame_times(placement, seconds * frames)
        if len(triggers := _numbers(self.timing, "TriggerTime")) == len(frames):
            placement = replace(placement, trigger_seconds=float(triggers[0]))
        return replace(
            placement, venc=tuple(_numbers(self.timing, VENC).tolist()) or placement.venc
        )

    def as_series(self) -> Series:
        if not self.values.size or self.values.dtype.kind not in "biufc":
            raise InputError("it holds no images")
        # BART and ISMRMRD hold even magnitudes as complex numbers.
        is_real = self.values.dtype.kind == "c" and not self.values.imag.any()
        values = self.values.real if is_real else self.values
        settings, parts = self._listed_settings() | dict(self.settings), []
        slices = [self._timed(own) for own in self.placements]
        for key in np.ndindex(self.values.shape[:3]):
            own = {k: v[key[:2]] for k, v in settings.items() if np.isfinite(v[key[:2]]).all()}
            same = {k: f"{v[0]:.9g}" for k, v in own.items() if not np.ptp(v)}
            placement = replace(
                slices[key[2]],
                index=dict(zip(PARTS, key, strict=True)),
                protocol={**slices[key[2]].protocol, **same},
                varying={k: tuple(v.tolist()) for k, v in own.items() if k not in same},
            )
            parts.append((values[key], placement))
        return replace(Series.of(parts), quantity=self.quantity)
