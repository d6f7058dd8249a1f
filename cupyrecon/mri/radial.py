"""Preparing radial scans: frames from continuous spokes, gradient delays, and stacks of stars."""

import functools
import logging
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.scan import Scan
from cupyrecon.mri.trajectory import readout_axis

log = logging.getLogger("cupyrecon")

_MOST_PAIRS = 200
_LONGEST_DELAY = 4.0  # samples


def as_readouts(acquisition: Acquisition) -> tuple[HostArray, HostArray, HostArray]:
    """k-space (frames, coils, readouts, samples), with the trajectory and mask to match."""
    kspace, traj = acquisition.kspace, np.asarray(acquisition.traj)
    frames, axis = len(kspace), readout_axis(traj)
    samples = (frames, *kspace.shape[2:])
    mask = np.broadcast_to(True if acquisition.mask is None else acquisition.mask, samples)
    traj = np.broadcast_to(traj, (*samples, traj.shape[-1]))
    return (
        np.moveaxis(kspace, axis + 1, -1).reshape(*kspace.shape[:2], -1, samples[axis]),
        np.moveaxis(traj, axis, -2).reshape(frames, -1, samples[axis], traj.shape[-1]),
        np.moveaxis(mask, axis, -1).reshape(frames, -1, samples[axis]),
    )


def in_frames(acquisition: Acquisition, spokes: int) -> Acquisition:
    """All spokes, in the order they were taken, cut into frames of `spokes` each."""
    kspace, traj, mask = as_readouts(acquisition)
    taken = np.nonzero(mask.any(axis=-1))
    frames, spare = divmod(len(taken[0]), spokes)
    if not frames:
        raise InputError(f"spokes_per_frame is {spokes}, but the scan has only {spare} spokes")
    if spare:
        log.warning("the last %d spokes do not fill a frame, and are left out", spare)
    frame, spoke = (index[: frames * spokes].reshape(frames, spokes) for index in taken)
    placement = acquisition.placement
    if placement.frame_seconds:
        seconds = placement.frame_seconds * len(kspace) * spokes / len(taken[0])
        placement = replace(placement, frame_seconds=seconds)
    kspace = kspace[frame, :, spoke].swapaxes(1, 2)
    return replace(
        acquisition,
        kspace=kspace,
        traj=traj[frame, spoke],
        mask=mask[frame, spoke],
        placement=placement,
    )


def _delay_matrix(entries: HostArray) -> HostArray:
    return np.array([[entries[0], entries[2]], [entries[2], entries[1]]])


def _fitted_delays(spokes: HostArray, starts: HostArray, steps: HostArray) -> HostArray:
    """S, such that pairs of spokes agree where they cross once each is moved by S · its step.

    This is the idea of RING (Rosenzweig, Holme and Uecker, 2019). `spokes` is (pairs, 2, coils,
    samples); a spoke's sample i lies at start + i · step.
    """
    from scipy.optimize import least_squares

    profiles = np.fft.ifft(spokes / np.abs(spokes).max(), axis=-1)
    frequencies = np.fft.fftfreq(spokes.shape[-1])
    crossing = np.linalg.inv(np.stack([steps[:, 0], -steps[:, 1]], axis=-1))

    def disagreement(entries: HostArray) -> HostArray:
        moved = starts + steps @ _delay_matrix(entries)
        places = np.einsum("pij,pj->pi", crossing, moved[:, 1] - moved[:, 0])
        waves = np.exp(-2j * np.pi * places[..., None] * frequencies)
        values = np.einsum("pscn,psn->psc", profiles, waves)
        gaps = (values[:, 0] - values[:, 1]) / np.linalg.norm(values)
        return np.concatenate([gaps.real.ravel(), gaps.imag.ravel()])

    guesses = [np.array([d, d, 0]) for d in np.arange(-_LONGEST_DELAY, _LONGEST_DELAY, 0.25)]
    first = min(guesses, key=lambda guess: float(np.linalg.norm(disagreement(guess))))
    return _delay_matrix(least_squares(disagreement, first + 0.01, loss="soft_l1", f_scale=1e-3).x)


def with_delays_corrected(acquisition: Acquisition) -> Acquisition:
    kspace, traj, mask = as_readouts(acquisition)
    per_pixel, length = traj / acquisition.grid, traj.shape[2]
    steps = (per_pixel[:, :, -1] - per_pixel[:, :, 0]) / max(1, length - 1)
    straight = per_pixel[:, :, :1] + steps[:, :, None] * np.arange(length)[:, None]
    if traj.shape[-1] != 2 or np.abs(straight - per_pixel)[mask].max() > 1e-3:
        raise InputError("delay correction needs straight, evenly sampled spokes in two dimensions")
    frame, spoke = np.nonzero(mask.all(axis=-1))
    angles, pairs = np.arctan2(*steps[frame, spoke].T), []
    for first in range(0, len(angles), len(angles) // _MOST_PAIRS + 1):
        # The partner is near in time, as the object changes, and as square to it as can be.
        near = np.arange(max(0, first - 8), min(len(angles), first + 9))
        for others in (near, np.arange(len(angles))):
            squareness = np.abs(np.sin(angles[others] - angles[first]))
            if squareness.max() > 0.5:
                pairs.append((first, others[squareness.argmax()]))
                break
    if len(pairs) < 3:
        raise InputError("delay correction needs at least three pairs of spokes that cross")
    frame, spoke = frame[pairs], spoke[pairs]
    delays = _fitted_delays(
        kspace[frame, :, spoke], per_pixel[frame, spoke, 0], steps[frame, spoke]
    )
    log.info(
        "gradient delays, in samples: xx %.2f, yy %.2f, xy %.2f", *np.diag(delays), delays[0, 1]
    )
    traj = traj + (steps @ delays)[:, :, None] * acquisition.grid
    return replace(acquisition, kspace=kspace, traj=traj, mask=mask)


def _stacking(
    traj: HostArray, mask: HostArray, grid: tuple[int, ...]
) -> tuple[int, HostArray] | None:
    """The fully sampled axis of a stack, and its readouts as (frames, partitions, spokes)."""
    for axis in (2, 0, 1):
        heights, count = traj[..., axis], grid[axis]
        if not mask.all() or np.ptp(heights, axis=-1).max() > 1e-3 or heights.shape[1] % count:
            continue
        order = np.argsort(heights[..., 0].round(2), axis=1, kind="stable").reshape(
            len(traj), count, -1
        )
        stack = traj[np.arange(len(traj))[:, None, None], order]
        stack[..., axis] -= stack[0, 0, 0, 0, axis] + np.arange(count)[:, None, None]
        if np.abs(stack - stack[:, :1]).max() < 1e-2 and np.abs(stack[..., axis]).max() < 1e-2:
            return axis, order
    return None


def _slice_of_stack(volume: Acquisition, position: int) -> Acquisition:
    kspace, traj, mask = as_readouts(volume)
    if not (found := _stacking(traj, mask, volume.grid)):
        raise InputError("the parts of this scan are not all stacks of stars. Pass keep_3d")
    (axis, order), placement = found, volume.placement
    count, others = volume.grid[axis], [a for a in range(3) if a != axis]
    offset, frames = position - count // 2, np.arange(len(kspace))[:, None]
    waves = np.exp(2j * np.pi * traj[0, order[0, :, 0], 0, axis] * offset / count) / np.sqrt(count)
    plane = sum(
        kspace[frames, :, order[:, z]] * wave.astype(np.complex64) for z, wave in enumerate(waves)
    )
    voxel, directions, centre = placement.voxel_size, placement.directions, placement.centre
    if voxel and directions:
        centre = tuple(np.add(centre, np.multiply(directions[axis], offset * voxel[axis])))
    placement = replace(
        placement,
        voxel_size=voxel and tuple(voxel[a] for a in (*others, axis)),
        directions=directions and tuple(directions[a] for a in (*others, axis)),
        centre=centre,
        crop=placement.crop and tuple(placement.crop[a] for a in others),
        bart_dims=placement.bart_dims
        and tuple(placement.bart_dims[a + 1] for a in (-1, *others, axis)),
    )
    return Acquisition(
        np.swapaxes(plane, 1, 2),
        traj=traj[frames, order[:, 0]][..., others],
        sens=None if volume.sens is None else volume.sens.take(position, axis + 1),
        shape=tuple(volume.grid[a] for a in others),
        traj_units="fov",
        placement=placement,
    )


def with_stacks_split(scan: Scan) -> Scan:
    """If the scan is a stack of stars, its slices: they are independent after an FFT along it."""
    volume = functools.lru_cache(maxsize=1)(scan.__getitem__)
    first = volume(0)
    if len(first.grid) < 3 or not (found := _stacking(*as_readouts(first)[1:], first.grid)):
        return replace(scan, _read=volume)
    count = first.grid[found[0]]
    indices = [
        {**own, "slice": own.get("slice", 0) * count + z}
        for own in scan.indices
        for z in range(count)
    ]
    notes = [*scan.notes, f"a stack of stars, split into {count} slices"]
    return Scan(
        scan.format,
        indices,
        lambda part: _slice_of_stack(volume(part // count), part % count),
        notes,
    )
