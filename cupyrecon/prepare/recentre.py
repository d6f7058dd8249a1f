"""Cartesian k-space whose centre, or whose image's, is not at index n // 2.

A plain FFT leaves both in the corner, and a partial echo that was not padded leaves one aside.
Tags and phase ramps also put a peak aside, and a small object may lie in a corner.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape, as_sets, squared
from cupyrecon.errors import InputError
from cupyrecon.mri.part import ScanPart, once_for_slice
from cupyrecon.mri.peak import (
    find_peak,
    is_fully_sampled_at,
    is_side_peak,
    is_weak_at,
    powers_of,
    usual_offset,
)
from cupyrecon.mri.rough import maps_prefer, pooled, rough_images, telling_frames
from cupyrecon.operators.cartesian import centred_fft

_BAND = 0.08  # of the field of view, to each side of its edge or middle
_SHORTEST = 16  # a shorter axis tells nothing
# The image's power at the edge of an axis, over that in its middle.
_CENTRED, _WRAPPED = 0.5, 10.0
_CUT = 0.1  # the power in the outermost pixels of an image that the edge cuts, over the largest


@dataclass(frozen=True)
class Shifts:
    kspace: Shape  # in samples along each axis
    image: tuple[bool, ...]  # whether by half the field of view
    is_doubtful: bool = False  # so they are not made


def _kspace_shift(powers: HostArray, peak: Shape) -> Shape:
    centre = [n // 2 for n in powers.shape]
    if not is_weak_at(powers, centre, peak):
        return (0,) * powers.ndim
    # A peak beside the corner is the corner's, moved by the coils' phases.
    offsets = [
        0 if min(at, n - at) <= min(2, n // 8) else at
        for at, n in zip(peak, powers.shape, strict=True)
    ]
    axes = zip(offsets, powers.shape, strict=True)
    shifts = [n // 2 - at if at == 0 or abs(n // 2 - at) > usual_offset(n) else 0 for at, n in axes]
    return tuple(shifts)


def _is_doubtful(scan: ScanPart, powers: HostArray, peak: Shape) -> bool:
    """Whether a peak aside may as well come from a phase ramp, which moving it would remove.

    Estimated maps need the peak in the centre, and leave the image no absolute phase to lose.
    """
    centre = [n // 2 for n in powers.shape]
    sampling_agrees = is_fully_sampled_at(powers, peak) and not is_fully_sampled_at(powers, centre)
    estimates_maps = scan.sens is None and scan.kspace.shape[1] > 1
    opposite = [2 * own - at for own, at in zip(centre, peak, strict=True)]
    is_lone = is_fully_sampled_at(powers, opposite)  # or else its twin may have been missed
    return not (sampling_agrees or (estimates_maps and is_lone))


def _rolled(array: Array, shifts: Shape, backend: Backend) -> Array:
    if array is None or not any(shifts):
        return array
    return home_of(array, backend).xp.roll(array, shifts, tuple(range(-len(shifts), 0)))


def _edge_over_middle(images: HostArray, axis: int) -> float:
    profile = np.moveaxis(squared(images), axis + 1, 0).reshape(images.shape[axis + 1], -1).sum(1)
    distance = np.abs(np.arange(len(profile)) - len(profile) // 2) / len(profile)
    edge, middle = profile[distance >= distance.max() - _BAND], profile[distance <= _BAND]
    floor = 1e-6 * profile.max() + 1e-300
    return float((edge.mean() + floor) / (middle.mean() + floor))


def _is_cut_by_edge(kspace: HostArray, axis: int) -> bool:
    """Whether the image of (coils, *grid) goes on across the edge, and does not just lie by it."""
    powers = powers_of(centred_fft(kspace, (axis + 1,), inverse=True), 0)
    profile = np.moveaxis(powers, axis, 0).reshape(powers.shape[axis], -1).sum(axis=1)
    return bool(min(profile[0], profile[-1]) > _CUT * profile.max())


def _image_shifts(scan: ScanPart, frames: Array, kspace: Shape) -> tuple[bool, ...]:
    """`frames` have been moved by the shifts of `kspace`."""
    images = rough_images(frames)
    axes = [axis for axis, n in enumerate(scan.grid) if n >= 4]
    edges = {axis: _edge_over_middle(images, axis) for axis in axes}
    # A scanner's image lies where its header says, even if the body folds over.
    is_wrapped = scan.placement.directions is None and min(edges.values()) > _WRAPPED
    if is_wrapped and scan.options.recipe.confirms_false_centres:
        is_wrapped = all(_is_cut_by_edge(pooled(frames), axis) for axis in axes)
    from_corner = [axis for axis in axes if kspace[axis] == scan.grid[axis] // 2]
    # A plain FFT moves all its axes. A body may fill some of them, so the clearest one decides.
    clearest = max((edges[axis] for axis in from_corner), key=lambda e: max(e, 1 / e), default=0)
    moved = axes if is_wrapped else from_corner if clearest > _CENTRED else []
    if moved and scan.sens is not None:
        other = np.fft.ifftshift(images, [axis + 1 for axis in moved])
        if len(images) > 1 and not maps_prefer(as_sets(scan.sens, scan.grid)[0], other, images):
            moved = []
    return tuple(axis in moved for axis in range(len(scan.grid)))


def find_shifts(scan: ScanPart, backend: Backend) -> Shifts:
    """Of a Cartesian scan."""
    grid, recipe = scan.grid, scan.options.recipe
    none = Shifts((0,) * len(grid), (False,) * len(grid))
    if sorted(grid)[-2] < _SHORTEST:
        return none
    frames = telling_frames(scan, recipe)
    powers = pooled(home_of(frames, backend).xp.abs(frames).max(axis=1)) ** 2
    if (peak := find_peak(powers)) is None:
        return none
    kspace, centre = _kspace_shift(powers, peak), [n // 2 for n in grid]
    is_aside = any(by not in (0, middle) for by, middle in zip(kspace, centre, strict=True))
    if is_aside and recipe.confirms_false_centres:
        if is_side_peak(powers, centre, peak):
            return none
        if _is_doubtful(scan, powers, peak):
            return Shifts(kspace, none.image, is_doubtful=True)
    if scan.is_multiband:  # the phase cycle moves slices to the image's edge
        return Shifts(kspace, none.image)
    return Shifts(kspace, _image_shifts(scan, _rolled(frames, kspace, backend), kspace))


def _moved(kspace: Array, shifts: Shifts, backend: Backend) -> Array:
    """Times exp(2πi k (n // 2) / n), the image moves by half the field of view."""
    kspace = _rolled(kspace, shifts.kspace, backend)
    if kspace is None or not any(shifts.image):
        return kspace
    grid, home = kspace.shape[-len(shifts.image) :], home_of(kspace, backend)
    turns = [
        (np.arange(n) - n // 2) * (n // 2) / n * on
        for n, on in zip(grid, shifts.image, strict=True)
    ]
    ramp = np.exp(2j * np.pi * functools.reduce(np.add.outer, turns))
    return kspace * home.to_device(ramp, np.result_type(kspace.dtype, np.complex64))


def shifted(scan: ScanPart, shifts: Shifts, backend: Backend) -> ScanPart:
    lines = _moved(scan.auxiliary.reference_lines, shifts, backend)
    return replace(
        scan,
        kspace=_moved(scan.kspace, shifts, backend),
        auxiliary=replace(scan.auxiliary, reference_lines=lines),
        mask=_rolled(scan.mask, shifts.kspace, backend),
        weights=_rolled(scan.weights, shifts.kspace, backend),
        physics=scan.physics.rearranged(lambda values: _rolled(values, shifts.kspace, backend)),
    )


def with_centre_at(scan: ScanPart, centre: Shape, backend: Backend) -> ScanPart:
    """With the sample that the user names moved to the centre. Further axes stay as they are."""
    grid = scan.grid
    if len(centre) > len(grid) or any(at >= n for at, n in zip(centre, grid, strict=False)):
        raise InputError(f"--centre is {centre}, which lies outside k-space of the size {grid}")
    kspace = [n // 2 - at for n, at in zip(grid, centre, strict=False)]
    kspace += [0] * (len(grid) - len(centre))
    return shifted(scan, Shifts(tuple(kspace), (False,) * len(grid)), backend)


def recentre(scan: ScanPart, backend: Backend) -> ScanPart:
    """With both centres at n // 2. The parts of a slice move alike, so their phases still agree."""
    if scan.traj is not None or not scan.options.finds_centre:
        return scan
    shifts = once_for_slice(scan, "centre", lambda: find_shifts(scan, backend))
    if not (any(shifts.kspace) or any(shifts.image)):
        return scan
    peak = tuple((n // 2 - by) % n for n, by in zip(scan.grid, shifts.kspace, strict=True))
    if shifts.is_doubtful:
        return scan.warned(
            f"the peak of k-space is at index {peak}, far from the centre of the array. It is left"
            " there, as a phase ramp in the image would also cause that. If it is the centre, as"
            " of a partial echo, state it with --centre. If not, pass --no-recentre"
        )
    found = []
    if any(shifts.kspace):
        found.append(f"the peak of k-space is at index {peak}, far from the centre of the array")
    if any(shifts.image):
        found.append(
            "the image is shifted by half the field of view, as by an FFT without fftshift"
        )
    return shifted(scan, shifts, backend).warned(
        f"{', and '.join(found)}. That is corrected. To keep the data as stored, pass --no-recentre"
    )
