"""Gating a scan that is held as arrays. A raw file is gated as it is assembled."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.gating.bins import Gating, sort_by_motion
from cupyrecon.gating.navigator import Navigator, central_samples, of_one_pattern
from cupyrecon.gating.signals import Clock
from cupyrecon.gating.sources import Sources
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.part import ScanPart, once_for_slice
from cupyrecon.mri.physiology import Physiology
from cupyrecon.mri.pooling import pooled_frames
from cupyrecon.mri.readouts import (
    along_readout,
    as_readouts,
    fetched,
    partitions_of,
    ranks_within,
    regrouped,
)
from cupyrecon.prepare.frames import spokes_to_cut

_WINDOW = 16  # frequencies along each axis of a grid, that may serve as the navigator
_RUN_BYTES = 32 << 20


def _patterns(scan: ScanPart, samples: tuple[Any, ...]) -> HostArray:
    """(those samples, slices): their slice phases, in whole degrees."""
    phases = np.broadcast_to(
        np.asarray(scan.physics.slice_phases), (scan.slices, *scan.taken.shape)
    )
    return np.asarray(np.rint(np.degrees(phases[(slice(None), *samples)].T)) % 360)


@dataclass(frozen=True)
class _Spokes:
    """A non-Cartesian scan's readouts. In a stack, a spoke is one angle on all its partitions."""

    scan: ScanPart  # as readouts
    readouts: tuple[HostArray, ...]  # the frame and place of each: (spokes, partitions)

    @classmethod
    def of(cls, scan: ScanPart) -> "_Spokes":
        scan = as_readouts(scan)
        taken = np.nonzero(scan.taken.any(axis=-1))
        partitions = partitions_of(scan, taken)
        counts = np.bincount(partitions)
        if counts.min() < counts.max():
            return cls(scan, tuple(index[:, None] for index in taken))
        order = np.lexsort((partitions, ranks_within(partitions))).reshape(-1, len(counts))
        return cls(scan, tuple(index[order] for index in taken))

    def navigator(self, times: HostArray) -> Navigator:
        scan, (spokes, partitions) = self.scan, self.readouts[0].shape
        readout_bytes = scan.kspace.nbytes // math.prod(scan.taken.shape[:2])
        traj, size = np.asarray(scan.traj), partitions * readout_bytes
        found = []
        for some in np.array_split(np.arange(spokes), min(spokes, spokes * size // _RUN_BYTES + 1)):
            own = tuple(index[some].ravel() for index in self.readouts)
            points, taken = traj[own], scan.taken[own][..., None]
            if partitions > 1:  # then the centre is that of each partition
                moves = (np.abs(points - points[:, :1]) * taken).max(axis=(0, 1))
                points = np.delete(points, 2 - moves[::-1].argmin(), axis=-1)
            points = np.where(taken, points, 1e6)
            found.append(central_samples(fetched(scan, *own), points))
        samples, directions, near = map(np.concatenate, zip(*found, strict=True))
        near, samples = (
            np.asarray(near.reshape(spokes, partitions).all(axis=1)),
            samples.reshape(spokes, -1),
        )
        if scan.is_multiband:
            frame, place = (index[:, 0] for index in self.readouts)
            near &= of_one_pattern(samples, _patterns(scan, (frame, place, 0)))
        return Navigator(times[near], samples[near], directions[::partitions][near])


def _grid_navigator(scan: ScanPart, times: HostArray) -> Navigator:
    """The samples that every frame with the centre of k-space has."""
    middle: tuple[Any, ...] = centre_slices(scan.grid, tuple(min(n, _WINDOW) for n in scan.grid))
    centre: tuple[Any, ...] = (..., *(n // 2 for n in scan.grid))
    frames = np.flatnonzero(scan.taken[centre])
    shared = scan.taken[(frames, *middle)].all(axis=0)
    samples = on_host(scan.kspace[(slice(None), slice(None), *middle)])[frames][:, :, shared]
    samples = samples.reshape(len(frames), -1 if len(frames) else 0)
    if scan.is_multiband and len(frames):
        alike = of_one_pattern(samples, _patterns(scan, (frames, *centre[1:])))
        frames, samples = frames[alike], samples[alike]
    return Navigator(times[frames], samples)


def _sources(scan: ScanPart) -> Sources:
    options, frames = scan.options, len(scan.kspace)
    physiology = scan.auxiliary.physiology or Physiology()
    seconds = options.readout_seconds or physiology.readout_seconds
    frame_seconds = options.frame_seconds or scan.placement.frame_seconds
    if scan.traj is None:
        lines = np.count_nonzero(scan.taken.any(axis=along_readout(scan)))
        step = frame_seconds or (seconds and seconds * lines / frames)
        clock = Clock(np.arange(frames) * (step or 1.0), bool(step), "frames")
        return Sources(clock, physiology, lambda: _grid_navigator(scan, clock.times))
    spokes = _Spokes.of(scan)
    count, partitions = spokes.readouts[0].shape
    step = seconds * partitions if seconds else frame_seconds and frame_seconds * frames / count
    rows = {count * partitions: np.arange(count) * partitions + partitions // 2}
    rows |= {frames: spokes.readouts[0][:, 0]} if frames > 1 else {}
    clock = Clock(np.arange(count) * (step or 1.0), bool(step), "spokes", rows)
    return Sources(clock, physiology, lambda: spokes.navigator(clock.times))


def find_gating(scan: ScanPart) -> Gating:
    if scan.traj is None and scan.options.spokes_per_frame:
        raise InputError("--spokes-per-frame is for scans with a trajectory")
    if scan.traj is None and len(scan.kspace) == 1:
        raise InputError(
            "this Cartesian array has one frame, so its lines have no times to gate by"
        )
    sources = _sources(scan)
    motion = sources.motion(str(scan.options.gate))
    return sort_by_motion(
        motion, sources.clock, scan.options.phases, spokes_to_cut(scan)
    ).with_full_bins()


def sorted_by(scan: ScanPart, gating: Gating) -> ScanPart:
    if scan.traj is None:
        scan = pooled_frames(scan, gating.frame, gating.frames)
    else:
        spokes = _Spokes.of(scan)
        count, partitions = spokes.readouts[0].shape
        if count != len(gating.times):
            raise InputError(
                "the echoes or sets of a slice must have the same readouts to be gated"
            )
        readouts = tuple(index.ravel() for index in spokes.readouts)
        scan = regrouped(spokes.scan, readouts, gating.frame.repeat(partitions), gating.frames)
    return replace(
        scan.warned(*gating.warnings()),
        placement=gating.placed(scan.placement),
        auxiliary=replace(scan.auxiliary, physiology=None),
    )


def gate(scan: ScanPart) -> ScanPart:
    """With a frame for each bin of the motion, if the options ask for that."""
    if scan.placement.gating is not None:
        return scan
    if scan.options.asks_for_gating:
        return sorted_by(scan, once_for_slice(scan, "gating", lambda: find_gating(scan)))
    if scan.options.phases:
        raise InputError("--phases needs --gate, or a cine with ECG stamps")
    return scan
