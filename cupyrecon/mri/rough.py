"""A rough look at a scan's image, to tell one reading of its samples from another."""

import functools

import numpy as np

from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, squared
from cupyrecon.compat.recipes import Recipe
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.peak import has_bright_point, powers_of
from cupyrecon.mri.readouts import along_readout
from cupyrecon.operators.cartesian import centred_fft

_FRAMES = 4  # are enough to judge by
_MOST_COMPARED = 32  # frames or readouts, spread over the scan
_SIDE = 24  # frequencies of each axis
_CLEARLY_BETTER = 1.05


def brightest_frame(scan: ScanPart) -> int:
    """A series may begin with frames that hold only noise, as before a bolus."""
    frames = range(0, len(scan.kspace), len(scan.kspace) // _MOST_COMPARED + 1)
    with np.errstate(invalid="ignore", over="ignore"):
        energies = [on_host(squared(scan.kspace[frame] * scan.gain).sum()) for frame in frames]
    return frames[int(np.nan_to_num(energies).argmax())]


def telling_frames(scan: ScanPart, recipe: Recipe) -> Array:
    """The k-space of a few neighbouring frames, to judge the scan by."""
    first = brightest_frame(scan) if recipe.judges_by_brightest_frames else 0
    return scan.kspace[max(0, min(first, len(scan.kspace) - _FRAMES)) :][:_FRAMES]


def pooled(frames: Array) -> HostArray:
    """The mean of the `frames` that hold each sample. What is not finite counts as 0."""
    counts = (frames != 0).sum(axis=0).astype(np.float32)
    with np.errstate(invalid="ignore"):
        mean = on_host(frames.sum(axis=0) / (counts + (counts == 0)))
    return np.asarray(np.nan_to_num(mean.astype(np.result_type(mean, float)), posinf=0, neginf=0))


def rough_images(kspace: Array) -> HostArray:
    """(coils, *smaller grid), from the k-space of `telling_frames`."""
    sides = tuple(min(n, _SIDE) for n in kspace.shape[2:])
    centre = pooled(kspace[(..., *centre_slices(kspace.shape[2:], sides))])
    window = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in sides])
    return np.asarray(centred_fft(centre * window, tuple(range(-len(sides), 0)), inverse=True))


def maps_prefer(maps: Array, images: HostArray, others: HostArray) -> bool:
    """Whether `maps`, (coils, *grid), account for clearly more of `images` than of `others`."""
    places = [np.arange(m) * n // m for m, n in zip(images.shape[1:], maps.shape[1:], strict=True)]
    coarse = np.nan_to_num(on_host(maps)[(slice(None), *np.ix_(*places))].astype(complex))
    unit = coarse.conj() / np.maximum(np.linalg.norm(coarse, axis=0), 1e-300)
    first, second = (squared((unit * own).sum(axis=0)).sum() for own in (images, others))
    return bool(first > _CLEARLY_BETTER * second)


def shows_bright_point(scan: ScanPart, frame: int, coils: slice = slice(None)) -> bool:
    """Whether most readouts' projections do. A point's k-space is as flat as that of noise."""
    axis = along_readout(scan)
    readouts = np.moveaxis(on_host(scan.kspace[frame, coils]) * scan.taken[frame], axis, -1)
    readouts = readouts.reshape(len(readouts), -1, readouts.shape[-1]).swapaxes(0, 1)
    readouts = readouts[readouts.any(axis=(1, 2))]
    some = readouts[:: len(readouts) // _MOST_COMPARED + 1].astype(complex) * scan.gain
    found = [has_bright_point(powers_of(np.fft.ifft(readout), 0)) for readout in some]
    return 2 * sum(found) > len(found)
