"""Small scans off resonance and of simultaneous slices, by the signal equation written out."""

import functools

import numpy as np

from cupyrecon.mri.phantoms import perfusion_phantom
from tests.helpers import dft, dft_rows, loop_coils, off_grid, with_noise

SIZE, DWELL = 32, 4e-5


def exact_samples(coil_images, points, times, field):
    """Of (coils, *grid), at (count, ndim) `points` and their `times`."""
    turned = np.exp(-2j * np.pi * np.outer(times, field))
    return coil_images.reshape(len(coil_images), -1) @ (dft_rows(points, field.shape) * turned).T


def sloping_field(size=SIZE, hertz=110.0):
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    return hertz * (0.5 + 0.7 * rows - 0.4 * columns**2)


def spiral_arms(size=SIZE, arms=4, samples=300):
    progress = np.linspace(0, 1, samples) ** 0.6
    turns = size / 2 / arms * 1.2 * progress + np.arange(arms)[:, None] / arms
    path = (size / 2 - 0.5) * progress * np.exp(2j * np.pi * turns)
    return np.stack([path.real, path.imag], axis=-1)


@functools.cache
def spiral_scan(strength=1.0, echo_seconds=0.0, coils=4):
    """One frame, with readouts of 12 ms: the truth, k-space, trajectory and field."""
    truth, traj = perfusion_phantom(SIZE, 8)[4:5], spiral_arms()
    field = strength * sloping_field()
    times = echo_seconds + np.tile(np.arange(traj.shape[1]) * DWELL, len(traj))
    samples = exact_samples(
        truth * loop_coils(coils, field.shape), traj.reshape(-1, 2), times, field
    )
    return truth, with_noise(samples.reshape(1, coils, *traj.shape[:2])), traj[None], field


@functools.cache
def slices_of(count, frames=2, coils=8, size=24):
    """Unlike bodies, (slices, frames, *grid), and each one's maps."""
    body = perfusion_phantom(size, 8)[4 : 4 + frames]
    truth = np.array([np.rot90(body, n, (1, 2)) * (1 - 0.1 * n) for n in range(count)])
    maps = loop_coils(coils, (size, size))
    heights = np.exp(1j * np.outer(np.arange(count), np.arange(coils) ** 2))
    return truth, maps * heights[..., None, None]


def golden(frames, spokes, size=24):
    angles = (np.arange(frames * spokes) * 1.9416110387).reshape(frames, spokes, 1)
    radii = np.arange(-size, size) / 2
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)


def each_slice(truth, maps, traj=None):
    """(slices, frames, coils, *samples), as if they were excited alone."""
    seen = truth[:, :, None] * maps[:, None]
    return dft(seen) if traj is None else np.array([off_grid(own, traj) for own in seen])


def overlaid(singles, phases):
    return with_noise((singles * np.exp(1j * phases)[:, :, None]).sum(axis=0))


def cycle(count, steps):
    return 2 * np.pi / count * np.multiply.outer(np.arange(count), steps)
