"""A scanner's raw file, whichever its format: a header, and a table with a row for each readout."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape

IMAGE, CALIBRATION, NOISE = 1, 2, 4  # the bits of a readout's `kind`
TICK_SECONDS = 0.0025  # of time stamps: Siemens' unit, which ISMRMRD converters keep

_COUNTERS = (
    *("kind", "samples", "coils", "centre", "discard_pre", "discard_post", "space"),
    *("line", "partition", "slice", "echo", "set", "phase", "repetition", "ticks", "pulse_ticks"),
)
READOUT = np.dtype(
    [(name, np.int64) for name in _COUNTERS]
    + [("reversed", bool), ("position", float, 3), ("directions", float, (3, 3))]
)


@dataclass(frozen=True)
class Space:
    """An encoding space, along readout, phase and partition. What the header omits is 0 or None."""

    encoded: Shape = (0, 0, 0)
    encoded_fov: tuple[float, ...] = (0, 0, 0)  # mm
    recon: Shape = (0, 0, 0)
    recon_fov: tuple[float, ...] = (0, 0, 0)
    centres: tuple[int | None, ...] = (None, None, None)  # the counters at the centre of k-space
    trajectory: str = "cartesian"

    def oversampling(self, axis: int) -> float:
        """The encoded field of view over the one that is wanted."""
        encoded, recon = self.encoded_fov[axis], self.recon_fov[axis]
        if not (encoded and recon):
            encoded, recon = self.encoded[axis], self.recon[axis]
        return max(1.0, encoded / recon) if recon else 1.0

    def grid_length(self, axis: int) -> int:
        """The points over the encoded field of view that give the wanted voxels, or finer ones."""
        share = self.oversampling(axis)
        if self.encoded_fov[axis] and self.recon_fov[axis]:
            share = self.encoded_fov[axis] / self.recon_fov[axis]
        return max(self.encoded[axis], math.floor(self.recon[axis] * share + 0.5))

    def voxel_size(self) -> tuple[float, ...] | None:
        lengths = [fov / (n or 1) for fov, n in zip(self.recon_fov, self.recon, strict=True)]
        return (
            (lengths[0], lengths[1], lengths[2] or 1.0)
            if all(lengths[:2]) and all(self.recon[:2])
            else None
        )


@dataclass(frozen=True)
class Header:
    spaces: Sequence[Space]
    protocol: Mapping[str, str] = field(default_factory=dict)  # by DICOM keyword
    patient: Mapping[str, str] = field(default_factory=dict)
    echo_times: Sequence[float] = ()  # ms
    embedded_reference: bool = False  # calibration lines have the image's own contrast and timing


@dataclass(frozen=True)
class RawFile:
    """`fetch` takes ascending rows of the same size, and returns their samples, (rows, coils,
    samples), and their trajectories, (rows, samples, ndim)."""

    format: str
    header: Header
    table: HostArray  # of READOUT
    fetch: Callable[[HostArray], tuple[HostArray, HostArray]]
