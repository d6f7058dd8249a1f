"""Sampling patterns. Trajectories are (frames, spokes, samples, ndim), in units of ±n/2."""

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape

GOLDEN_ANGLE = np.pi * 2 / (1 + np.sqrt(5))
_CENTRE_LINES = 4


def spokes_at(angles: HostArray, grid: Shape, oversampling: int = 2) -> HostArray:
    """Spokes across a 2-D grid's k-space, one for each angle."""
    radii = np.fft.fftshift(np.fft.fftfreq(oversampling * max(grid)))
    directions = np.stack([grid[0] * np.cos(angles), grid[1] * np.sin(angles)], axis=-1)
    traj: HostArray = radii[:, None] * directions[..., None, :]
    return traj


def rotated_spokes(frames: int, count: int, grid: Shape, rng: np.random.Generator) -> HostArray:
    """Evenly spread spokes, turned by a random angle in each frame."""
    return spokes_at((np.arange(count) + rng.random((frames, 1))) * np.pi / count, grid)


def golden_spokes(frames: int, count: int, grid: Shape) -> HostArray:
    return spokes_at(np.arange(frames * count).reshape(frames, count) * GOLDEN_ANGLE, grid)


def nearest_grid_points(traj: HostArray, grid: Shape) -> HostArray:
    """The mask (frames, *grid) of the grid points nearest to a trajectory."""
    mask = np.zeros((len(traj), *grid), bool)
    for frame, points in zip(mask, traj, strict=True):
        index = (np.rint(points).astype(int).reshape(-1, len(grid)) + np.array(grid) // 2) % grid
        frame[tuple(index.T)] = True
    return mask


def random_lines(frames: int, count: int, grid: Shape, rng: np.random.Generator) -> HostArray:
    """A mask of `count` readouts along axis 0 in each frame: the central ones, and a random rest.

    The density falls with the distance from the centre. The shape is (frames, 1, *grid[1:]).
    """
    offsets = np.meshgrid(*((np.arange(n) - n // 2 + 0.25) / n for n in grid[1:]), indexing="ij")
    distance = np.linalg.norm(offsets, axis=0).ravel()
    # The smallest of exponential waits, each over its density, is a draw without replacement.
    waits = rng.exponential(size=(frames, distance.size)) * (0.04 + distance) ** len(grid[1:])
    waits[:, np.argsort(distance)[: min(_CENTRE_LINES ** len(grid[1:]), count // 2 + 1)]] = -1
    mask = np.zeros(waits.shape, bool)
    np.put_along_axis(mask, np.argsort(waits, axis=1)[:, :count], True, axis=1)
    return mask.reshape(frames, 1, *grid[1:])


def lines_through_centre(count: int, size: int) -> HostArray:
    """The mask (size, size) of `count` evenly spread lines, each one sample thick."""
    mask, steps = np.zeros((size, size), bool), np.arange(1 - size // 2, size // 2)
    for angle in np.arange(count) * np.pi / count:
        direction = np.array([np.sin(angle), np.cos(angle)])
        points = np.rint(np.outer(direction / np.abs(direction).max(), steps)).astype(int)
        mask[tuple(points + size // 2)] = True
    return mask
