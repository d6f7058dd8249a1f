"""Small bodies that breathe, beat and take up contrast, drawn exactly at any position."""

import functools

import numpy as np

from cupyrecon.mri.simulation import simulate


def depths_of(frames, pixels, power=4):
    return pixels * np.sin(np.pi * np.arange(frames) / 6.3) ** power


def _inside(radius):
    return 0.5 - np.tanh(radius) / 2


def body(places, uptake=0.0, squeeze=0.0):
    """At `places`, (ndim, *grid), in voxels from the middle. It has a radius of 18 in the plane."""
    rng, from_heart = np.random.default_rng(0), np.hypot(places[0] + 4, places[1] - 5)
    waves = rng.normal(0, 0.45, (12, len(places)))
    texture = 1 + 0.12 * sum(np.cos(np.tensordot(k, places, 1) + n) for n, k in enumerate(waves))
    image = 0.5 * _inside(np.hypot(*places[:2]) - 18) * texture
    heart = _inside(from_heart - 6 * (1 - squeeze / 3))
    lesion = _inside(2 * np.hypot(places[0] - 7, places[1] + 6) - 5)
    return image * (1 - heart) * (1 + 2 * uptake * lesion) + heart * (0.15 + 1.5 * uptake)


def series_of(depths, grid=(48, 48), axis=0, uptake=False, beats=False):
    """Tissue that rests at r is at r + depth along `axis`."""
    frames = []
    for frame, depth in enumerate(depths):
        places = np.indices(grid) - np.reshape(grid, (-1, *[1] * len(grid))) / 2
        places[axis] -= depth
        arrived = 1 / (1 + np.exp(len(depths) / 3 - frame))
        frames.append(body(places, uptake * arrived, beats * np.sin(np.pi * frame / 3.7) ** 2))
    return np.array(frames, np.float32)


def field_error(motion, depths, axis=0):
    """RMS in the middle of the body."""
    errors = np.array(motion)
    errors[:, axis] -= np.reshape(depths, (-1, *[1] * (errors.ndim - 2)))
    middle = (..., *(slice(n // 4, 3 * n // 4) for n in errors.shape[2:]))
    return np.sqrt((errors[middle] ** 2).sum(axis=1).mean())


@functools.cache
def scan_of(pixels, pattern="lines", grid=(48, 48), uptake=True):
    """A series, and a scan of it."""
    truth = series_of(depths_of(16, pixels), grid, uptake=uptake)
    return truth, simulate(truth, pattern, int(np.prod(grid[1:])) // 5, 2, 0.01)
