"""One small scan, on a grid and off it, and what a right reading of it is."""

import numpy as np

from tests.helpers import dft, error, off_grid, small_scan
from tests.io.writers import header

TRUTH, SCAN = small_scan(frames=4)
COIL_IMAGES = TRUTH[:, None] * SCAN.sens
FULL = dft(COIL_IMAGES)
XML = header((32, 32))
GOLDEN = np.pi * 0.6180339887498949


def spokes(angles, samples=64):
    radii = (np.arange(samples) - samples // 2) * 32 / samples
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)[..., None, :]


TRAJ = spokes(GOLDEN * np.arange(52).reshape(4, 13))
SPOKES = off_grid(COIL_IMAGES, TRAJ)


def assert_reads(part, kspace, mask=True, allowed=1e-6):
    mask = np.broadcast_to(mask, (len(kspace), *kspace.shape[2:]))
    np.testing.assert_array_equal(part.taken, mask)
    assert part.traj is None
    assert error(part.kspace, kspace * mask[:, None]) < allowed


def assert_off_grid(part, kspace=SPOKES, traj=TRAJ, grid=(32, 32)):
    assert part.grid == grid
    assert error(np.broadcast_to(part.traj, traj.shape), traj) < 1e-4
    assert error(part.kspace, kspace) < 1e-5
