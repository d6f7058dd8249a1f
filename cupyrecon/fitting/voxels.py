"""The curves that are to be fitted, read a chunk at a time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray

T = TypeVar("T")

_WORKING_COPIES = 16  # of a chunk, in a step of the fit. The quickest in benchmarks/fit_speed.py
_LEAST_FRAMES = 8  # the search takes as much room as a step on so many frames does


@dataclass(frozen=True)
class Voxels:
    read: Callable[[HostArray], Array]  # (frames, voxels), for some of the `numbers`
    numbers: HostArray  # of the voxels, in the flattened grid
    frames: int
    is_complex: bool
    # What is known of each voxel, such as its B1: arrays over the whole flattened grid.
    known: Mapping[str, HostArray] = field(default_factory=dict)

    @classmethod
    def of(cls, curves: Array, known: Mapping[str, HostArray] | None = None) -> "Voxels":
        """All columns of `curves`, (frames, voxels)."""
        numbers, is_complex = np.arange(curves.shape[1]), curves.dtype.kind == "c"
        return cls(lambda own: curves[:, own], numbers, len(curves), is_complex, known or {})

    def __len__(self) -> int:
        return len(self.numbers)

    def only(self, chosen: HostArray | slice) -> "Voxels":
        return replace(self, numbers=self.numbers[chosen])

    def spread(self, most: int) -> "Voxels":
        """At most so many, spread evenly. An odd stride keeps clear of a grid's columns."""
        return self.only(slice(None, None, math.ceil(len(self) / most) | 1))

    def without_phase(self) -> "Voxels":
        """The magnitudes of complex curves. Real ones keep their signs."""
        if not self.is_complex:
            return self
        read = self.read
        return replace(self, read=lambda own: abs(read(own)), is_complex=False)

    def of_frames(self, frames: slice) -> "Voxels":
        read, count = self.read, len(range(self.frames)[frames])
        return replace(self, read=lambda own: read(own)[frames], frames=count)

    def on_device(self, backend: Backend) -> tuple[Array, dict[str, Array]]:
        """The curves, (frames, voxels) in double precision, and what is known of them."""
        dtype = np.complex128 if self.is_complex else np.float64
        known = {name: own[self.numbers] for name, own in self.known.items()}
        return (
            backend.to_device(self.read(self.numbers), dtype),
            {name: backend.to_device(own, np.float64) for name, own in known.items()},
        )

    def in_chunks(
        self, work: Callable[[Array, dict[str, Array]], T], backend: Backend, more: int = 0
    ) -> list[T]:
        """work(*chunk.on_device()) for each chunk. It may hold `more` numbers for each voxel than
        a fit does. What cannot be fitted turns into NaN quietly."""

        def quietly(chunk: slice) -> T:
            with np.errstate(all="ignore"):
                return work(*self.only(chunk).on_device(backend))

        voxel_bytes = max(self.frames, _LEAST_FRAMES) * (16 if self.is_complex else 8)
        return backend.map_chunks(quietly, len(self), _WORKING_COPIES * voxel_bytes + 8 * more)

    def each(self, figure: Callable[[Array], Array], backend: Backend) -> HostArray:
        """figure(curves) on the host, with the voxels along its last axis."""
        parts = self.in_chunks(lambda y, known: backend.to_host(figure(y)), backend)
        return np.concatenate(parts, axis=-1)

    def curves(self, backend: Backend) -> HostArray:
        """All at once, (frames, voxels), on the host."""
        return self.each(lambda y: y, backend)
