"""Where and when an image was taken: all that a writer needs beside its pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape


@dataclass(frozen=True)
class Placement:
    """Where an image lies in the patient and in its scan. Lengths are in mm, in DICOM's axes."""

    voxel_size: tuple[float, ...] | None = None  # along each grid axis, then a slice's thickness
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
    # If it was registered: the "position", and the "largest" displacement in voxels.
    registration: Mapping[str, Any] | None = field(default=None, repr=False)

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
