"""Placing a raw file's readouts on a Cartesian grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.io.readers.readouts import RawFile, Space
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.operators.cartesian import centred_fft
from cupyrecon.resources import require_memory

_BATCH_BYTES = 16 << 20
_FADED_SAMPLES = 2


def batches(raw: RawFile, rows: HostArray) -> Iterator[tuple[HostArray, HostArray, HostArray, int]]:
    """Runs of like readouts: their places in `rows`, samples, trajectories, and the centre sample.

    Samples are in the order of k, without those marked for discarding.
    """
    keys = ("samples", "centre", "discard_pre", "discard_post", "reversed")
    columns = np.stack([raw.table[key][rows] for key in keys], axis=1)
    order = np.lexsort(columns.T)
    for places in np.split(order, np.flatnonzero(np.diff(columns[order], axis=0).any(axis=1)) + 1):
        samples, centre, before, after, is_reversed = map(int, columns[places[0]])
        if samples <= before + after:
            continue
        centre = centre or samples // 2  # lax converters leave it 0
        kept = slice(before, samples - after)
        count = max(1, _BATCH_BYTES // (8 * samples * int(raw.table["coils"][rows[0]])))
        for some in np.split(places, range(count, len(places), count)):
            data, traj = raw.fetch(rows[some])
            if is_reversed:
                yield some, data[..., kept][..., ::-1], traj[:, kept][:, ::-1], centre - after
            else:
                yield some, data[..., kept], traj[:, kept], centre - before


@dataclass(frozen=True)
class CartesianGrid:
    """Along readout, phase and partition. `grid` is `full` less the readout oversampling."""

    full: Shape
    grid: Shape
    centres: Shape
    crop: Shape
    voxel_size: tuple[float, ...] | None
    gain: float  # keeps the image's scale when k-space is padded

    @classmethod
    def around(cls, space: Space, table: HostArray) -> "CartesianGrid":
        """The header's grid, made larger if these readouts would not fit in it."""
        middle = np.where(table["centre"], table["centre"], table["samples"] // 2)
        spans = [
            (-middle + table["discard_pre"], table["samples"] - table["discard_post"] - 1 - middle)
        ]
        centres = [0]
        for axis, counter in ((1, "line"), (2, "partition")):
            steps, centre = table[counter], space.centres[axis]
            if axis == 2 and np.ptp(steps) == 0:
                centre = int(steps[0])
            elif centre is None or (centre == 0 and steps.max() >= space.encoded[axis] * 0.75):
                centre = max(space.encoded[axis], int(steps.max()) + 1) // 2
            centres.append(centre)
            spans.append((steps - centre, steps - centre))
        needed = [max(-2 * int(low.min()), 2 * int(high.max()) + 1) for low, high in spans]
        full = [space.grid_length(axis) for axis in range(3)]
        full = [
            n if n >= need else need + need % 2 * (need > 1)
            for n, need in zip(full, needed, strict=True)
        ]
        if needed[2] == 1:
            full[2] = 1
        crop = [
            max(1, math.floor(n / space.oversampling(axis) + 0.5)) for axis, n in enumerate(full)
        ]
        sizes = [
            (space.encoded_fov[a] or space.recon_fov[a] * space.oversampling(a)) / full[a]
            for a in range(3)
        ]
        measured = math.prod(
            min(n, max(space.encoded[a], needed[a] + needed[a] % 2)) for a, n in enumerate(full)
        )
        return cls(
            tuple(full),
            (crop[0], *full[1:]),
            tuple(centres),
            tuple(crop),
            (sizes[0], sizes[1], sizes[2] or 1.0) if all(sizes[:2]) else None,
            math.sqrt(math.prod(full) / measured) if all(space.encoded[:2]) else 1.0,
        )

    def _lines(self, data: HostArray, centre: int) -> tuple[HostArray, HostArray]:
        """Readouts at the grid's length, and which of their samples were measured."""
        full, length = self.full[0], self.grid[0]
        first = full // 2 - centre
        start, stop = max(0, first), min(full, first + data.shape[-1])
        lines = np.zeros((*data.shape[:2], full), np.complex64)
        lines[..., start:stop] = data[..., start - first : stop - first]
        places = (np.arange(length) - length // 2) * (full / length) + full // 2
        if length < full:
            # The cut end of a partial echo would ring through the filter. It is faded, then masked.
            margin = min(round(_FADED_SAMPLES * full / length), (stop - start) // 4)
            fade = np.sin(np.pi / 2 * np.arange(1, margin + 1) / (margin + 1)) ** 2
            if start > margin:
                lines[..., start : start + margin] *= fade
                start += margin
            if stop < full - margin:
                lines[..., stop - margin : stop] *= fade[::-1]
                stop -= margin
            profiles = centred_fft(lines, (2,), inverse=True)
            lines = centred_fft(profiles[(..., *centre_slices((full,), (length,)))], (2,))
        return lines, (places >= start) & (places < stop)

    def fill(
        self, raw: RawFile, rows: HostArray, frame_of: HostArray, frames: int
    ) -> tuple[HostArray, HostArray]:
        """k-space (frames, coils, *grid) and its mask. Repeated lines are averaged."""
        table, (length, *across) = raw.table[rows], self.grid
        coils, count = int(table["coils"][0]), frames * math.prod(across)
        require_memory(8 * count * length * (coils + 1) + 64 * coils * self.full[0], "its k-space")
        offsets = [
            table[c] - centre + n // 2
            for c, centre, n in zip(("line", "partition"), self.centres[1:], across, strict=True)
        ]
        inside = (
            (offsets[0] >= 0)
            & (offsets[0] < across[0])
            & (offsets[1] >= 0)
            & (offsets[1] < across[1])
        )
        slots = (frame_of * across[0] + offsets[0]) * across[1] + offsets[1]
        rows, slots = rows[inside], slots[inside]  # only calibration lines can lie outside
        kspace = np.zeros((count, coils, length), np.complex64)
        counts = np.zeros((count, length), np.float32)
        for places, data, _, centre in batches(raw, rows) if len(rows) else ():
            lines, measured = self._lines(data, centre)
            lines *= measured
            pending = np.arange(len(places))
            while len(pending):  # a round for each average, as += takes a repeated index only once
                own, first = np.unique(slots[places[pending]], return_index=True)
                kspace[own] += lines[pending[first]]
                counts[own] += measured
                pending = np.delete(pending, first)
        kspace *= (self.gain / np.maximum(counts, 1))[:, None]
        shape = across if across[1] > 1 else across[:1]
        kspace = np.moveaxis(kspace.reshape(frames, *shape, coils, length), (-2, -1), (1, 2))
        return kspace, np.moveaxis(counts.reshape(frames, *shape, length) > 0, -1, 1)
