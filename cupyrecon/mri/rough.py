"""Rough coil images, from the centre of Cartesian k-space, to tell one reading from another."""

import functools

import numpy as np

from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, squared
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.operators.cartesian import centred_fft

FRAMES = 4  # the first ones, which are enough
_SIDE = 24  # frequencies of each axis
_CLEARLY_BETTER = 1.05


def pooled(frames: Array) -> HostArray:
    """The mean of the `frames` that hold each sample. What is not finite counts as 0."""
    counts = (frames != 0).sum(axis=0).astype(np.float32)
    with np.errstate(invalid="ignore"):
        mean = on_host(frames.sum(axis=0) / (counts + (counts == 0)))
    return np.asarray(np.nan_to_num(mean.astype(np.result_type(mean, float)), posinf=0, neginf=0))


def rough_images(kspace: Array) -> HostArray:
    """(coils, *smaller grid), from k-space (frames, coils, *grid)."""
    sides = tuple(min(n, _SIDE) for n in kspace.shape[2:])
    centre = pooled(kspace[:FRAMES][(..., *centre_slices(kspace.shape[2:], sides))])
    window = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in sides])
    return np.asarray(centred_fft(centre * window, tuple(range(-len(sides), 0)), inverse=True))


def maps_prefer(maps: Array, images: HostArray, others: HostArray) -> bool:
    """Whether `maps`, (coils, *grid), account for clearly more of `images` than of `others`."""
    places = [np.arange(m) * n // m for m, n in zip(images.shape[1:], maps.shape[1:], strict=True)]
    coarse = np.nan_to_num(on_host(maps)[(slice(None), *np.ix_(*places))].astype(complex))
    unit = coarse.conj() / np.maximum(np.linalg.norm(coarse, axis=0), 1e-300)
    first, second = (squared((unit * own).sum(axis=0)).sum() for own in (images, others))
    return bool(first > _CLEARLY_BETTER * second)
