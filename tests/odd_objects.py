"""Sound scans of objects whose k-space is unlike anatomy's, and which tempt every guess."""

import numpy as np

from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.sampling import golden_spokes, spokes_at
from cupyrecon.mri.simulation import ring_of_coils
from tests.helpers import dft, off_grid, with_noise


def odd_objects(grid=(48, 48), cycles=12.0, angle=0.6):
    """By name, each an image. Tags and ramps have so many `cycles`, at this `angle`."""
    x, y = np.meshgrid(*((np.arange(n) - n // 2) / (n / 2) for n in grid), indexing="ij")
    body = (np.hypot(x / 0.7, y / 0.8) < 1) * (0.5 + 0.4 * (np.hypot(x + 0.2, y) < 0.2))
    along, across = (
        np.pi * cycles * (x * np.cos(a) + y * np.sin(a)) for a in (angle, angle + np.pi / 2)
    )
    point, points = np.zeros((2, *grid))
    point[grid[0] // 2, grid[1] // 2] = points[9, 30] = points[31, 12] = 10
    return {
        "SPAMM": body * (1 + np.cos(along)),
        "CSPAMM": body * np.cos(along),
        "grid tags": body * (1 + np.cos(along)) * (1 + np.cos(across)),
        "grid CSPAMM": body * np.cos(along) * np.cos(across),
        "phase ramp": body * np.exp(1j * along),
        "resolution grid": (body > 0) * (np.cos(along) > 0.3) * (np.cos(across) > 0.3) * 1.0,
        "tiny sphere": 3.0 * (np.hypot(x, y) < 0.06),
        "sphere in a faint body": 3.0 * (np.hypot(x, y) < 0.06) + 0.1 * body,
        "point": point,
        "two points": points,
        "sphere in a corner": 1.0 * (np.hypot(x - 0.82, y + 0.82) < 0.12),
        "sphere aside": 1.0 * (np.hypot(x - 0.6, y) < 0.25),
        "thin ring": 1.0 * (np.abs(np.hypot(x, y) - 0.9) < 0.03),
    }


ECHOES = np.exp((-0.3 + 1j) * np.arange(6))  # a brightness that decays and turns


def spokes_in_turn(brightness, delay=0.0):
    """A scan with 13 even spokes in order in each frame, and its true trajectory."""
    images = perfusion_phantom(48, 4)[2] * ring_of_coils(2, (48, 48))
    angles = np.pi * (np.arange(13) + np.arange(len(brightness))[:, None] / len(brightness)) / 13
    nominal = spokes_at(angles, (48, 48))
    steps = nominal[:, :, 1:2] - nominal[:, :, :1]
    true = nominal + delay * steps * [1, -0.5]
    kspace = with_noise(off_grid(np.multiply.outer(brightness, images), true), 0.005, 0)
    return Acquisition(kspace, traj=nominal, shape=(48, 48)), true


def scan_of(image, pattern, coils, brightness=(1,), seed=0, level=0.005):
    """With one frame for each `brightness`. The `pattern` is "full", "lines" or "spokes"."""
    grid, frames = image.shape, len(brightness)
    maps = ring_of_coils(coils, grid) if coils > 1 else np.ones((1, *grid))
    images = np.multiply.outer(brightness, image * maps)
    if pattern == "spokes":
        traj = golden_spokes(frames, 21, grid)
        return Acquisition(with_noise(off_grid(images, traj), level, seed), traj=traj, shape=grid)
    mask = np.random.default_rng(seed).random((frames, 1, grid[1])) < 0.25
    mask |= (pattern == "full") | (np.abs(np.arange(grid[1]) - grid[1] // 2) < 5)
    return Acquisition(with_noise(dft(images), level, seed) * mask[:, None], mask)
