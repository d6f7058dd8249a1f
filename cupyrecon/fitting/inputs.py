"""What a model is told about a series, and the checks of it. Times are in seconds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.fitting.catalogue import option
from cupyrecon.fitting.model import Range
from cupyrecon.parameters import flag_of

LONGEST_RECOVERY = 100.0
_LEAST_DEGREES = 1.6  # if no flip angle is larger, they are in radians
_LONGEST_SPOILED_TR = 1.0
_LONGEST_FRAME, _LONGEST_UPTAKE = 900.0, 6 * 3600.0


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """See `fit` for those that it takes."""

    model: str
    frames: int
    is_complex: bool
    is_signed: bool = False  # real, with values below zero, so no magnitudes
    is_masked: bool = False  # the user has said which voxels are tissue
    rank: int | None = None  # the curves of the basis that the series was made from

    times: HostArray | None = None
    flip_angles: HostArray | None = None
    tr: HostArray | None = None
    venc: HostArray | None = None
    t1: HostArray | None = None  # over the flattened grid, as the next is
    b1: HostArray | None = None
    relaxivity: float | None = None
    concentration: bool | None = None
    baseline_frames: tuple[int, ...] | None = None
    aif: HostArray | str | None = None
    aif_times: HostArray | None = None
    aif_region: HostArray | None = None  # the numbers of its voxels
    aif_delay: float | str | None = None
    blood_t1: float | None = None
    haematocrit: float | None = None
    noise: float | None = None
    use_phase: bool | None = None

    @property
    def samples(self) -> int:
        """The independent values in a voxel's curve."""
        return min(self.frames, self.rank or self.frames)

    def required(self, name: str, what: str) -> Any:
        if (value := getattr(self, name)) is None:
            raise InputError(
                f"{self.model} needs {what}, which the series does not state. Use {option(name)}"
            )
        return value

    def for_each_frame(self, name: str, what: str, *, may_be_one: bool = False) -> HostArray:
        values = self.required(name, what)
        if len(values) != self.frames and not (may_be_one and len(values) == 1):
            raise InputError(
                f"{flag_of(name)} has {len(values)} value(s), but the series has {self.frames}"
                f" frame(s) to fit. {self.model} needs {what}, one for each"
            )
        return np.broadcast_to(values, self.frames).astype(float)

    def relaxation_times(self, what: str, longest: float) -> HostArray:
        """In any order. `longest` is far above those of any scan, and below their count of ms."""
        times = self.for_each_frame("times", what)
        if times.min() < 0:
            raise InputError(f"{what} cannot be negative, and one is {times.min():g}")
        if times.max() > longest:
            raise InputError(
                f"{what} run to {times.max():g} s, and {self.model} takes at most {longest:g}. If"
                ' they are in ms, divide them by 1000, or head their column with "time (ms)"'
            )
        return times

    def uptake_times(self, least: int) -> HostArray:
        times = self.for_each_frame("times", "the time of each frame")
        if self.frames < least:
            raise InputError(
                f"too few times: {self.model} needs at least {least} frames, and the series has"
                f" {self.frames}"
            )
        require_rising(times, "the times of an uptake")
        if (step := np.median(np.diff(times))) > _LONGEST_FRAME or np.ptp(times) > _LONGEST_UPTAKE:
            raise InputError(
                f"the frames are {step:g} s apart and last {np.ptp(times):g} s, and at most"
                f" {_LONGEST_FRAME:g} and {_LONGEST_UPTAKE:g} are taken. If the times are in ms,"
                ' divide them by 1000, or head their column with "time (ms)"'
            )
        return times

    def spoiled_settings(self, *, one_angle: bool) -> tuple[HostArray, HostArray]:
        """The flip angle in degrees and the TR of each frame."""
        degrees = self.for_each_frame("flip_angles", "the flip angles", may_be_one=one_angle)
        tr = self.for_each_frame("tr", "the sequence's repetition time", may_be_one=True)
        if degrees.min() <= 0 or degrees.max() >= 180:
            raise InputError("flip angles must lie between 0 and 180 degrees")
        if degrees.max() < _LEAST_DEGREES:
            raise InputError(
                f"the largest flip angle is {degrees.max():g}, which looks like radians. Give"
                " degrees"
            )
        if tr.min() <= 0 or tr.max() > _LONGEST_SPOILED_TR:
            raise InputError(
                f"--tr is {tr.max() if tr.min() > 0 else tr.min():g} s, but that of a spoiled"
                f" gradient echo lies between 0 and {_LONGEST_SPOILED_TR:g}. If it is in ms, divide"
                " it by 1000. It is the time between pulses, not between frames"
            )
        return degrees, tr


def require_rising(times: HostArray, what: str) -> None:
    if len(wrong := np.flatnonzero(np.diff(times) <= 0)):
        place = wrong[0]
        raise InputError(
            f"{what} are out of order: they must rise, but {times[place + 1]:g} follows"
            f" {times[place]:g}"
        )


def time_constants(times: HostArray) -> Range:
    """Those that such times can tell. A shorter one is over before a second sample is taken, and
    a longer one changes the signal by under 2%."""
    steps = np.diff(np.unique(times))
    if not len(steps):  # which is refused as too few times
        return Range(1, 2)
    return Range(max(steps.min(), times.min()) / 10, 50 * times.max())
