"""Small encodings of every kind, and the toolbox's formulas written out slowly."""

import itertools

import numpy as np

from tests.helpers import dft_rows, grid_points, noise, shrink_by_svd

FRAMES, COILS = 3, 2
_EXTRAS = ["", "coils", "coils volume", "coils sets weights", "coils basis"]
_EXTRAS += ["coils sets complex-basis weights"]
ENCODINGS = [f"{sampling} {extras}".strip() for sampling in ("grid", "off") for extras in _EXTRAS]
ENCODINGS += ["lines coils", "shared coils"]


def arguments_for(case):
    """Those of `Encoding`. The maps, weights and curves have no particular scale."""
    words, rng = case.split(), np.random.default_rng(0)
    grid = (4, 3, 5) if "volume" in words else (7, 6)
    arguments, samples = {"shape": (FRAMES, *grid)}, (1, grid[1]) if "lines" in words else grid
    if words[0] in ("off", "shared"):
        samples, patterns = (4, 9), 1 if words[0] == "shared" else FRAMES
        arguments["traj"] = rng.uniform(-0.5, 0.5, (patterns, *samples, len(grid))) * grid
        arguments["traj_units"] = "fov"
    if words[0] != "shared":
        arguments["mask"] = rng.random((FRAMES, *samples)) < 0.7
    if "coils" in words:
        arguments["sens"] = noise(*[2] * ("sets" in words), COILS, *grid, seed=2)
    if "weights" in words:
        arguments["weights"] = rng.uniform(0.2, 2, samples)
    if "basis" in case:
        basis = noise(FRAMES, 2, seed=3)
        arguments["basis"] = basis if "complex" in case else basis.real
    return arguments


def sampling_rows(arguments):
    """weights · mask · F for each frame: (frames, samples, pixels)."""
    grid, traj = arguments["shape"][1:], arguments.get("traj")
    points = [grid_points(grid)] if traj is None else traj.reshape(len(traj), -1, len(grid))
    samples = grid if traj is None else traj.shape[1:-1]
    factors = np.ones((FRAMES, *samples)) * arguments.get("mask", 1) * arguments.get("weights", 1)
    return factors.reshape(FRAMES, -1, 1) * np.array([dft_rows(own, grid) for own in points])


def matrix_of(arguments):
    """From (sets, frames or coefficients, pixels) to (frames, coils, samples), both flattened."""
    rows = sampling_rows(arguments)
    sens = arguments.get("sens")
    maps = (
        np.ones((1, 1, rows.shape[2])) if sens is None else sens.reshape(-1, COILS, rows.shape[2])
    )
    matrix = np.einsum("tmv,scv,tk->tcmskv", rows, maps, arguments.get("basis", np.eye(FRAMES)))
    return matrix.reshape(np.prod(matrix.shape[:3]), -1)


def shrink_blocks_by_svd(series, threshold, p, block, shift):
    """Of one series."""
    axes = tuple(range(1, series.ndim))
    moved = np.roll(series, np.negative(shift), axes).astype(complex)
    starts = (range(0, size, side) for size, side in zip(series.shape[1:], block, strict=True))
    for corner in itertools.product(*starts):
        own = moved[:, *(slice(at, at + side) for at, side in zip(corner, block, strict=True))]
        own[...] = shrink_by_svd(own.reshape(len(own), -1), threshold, p).reshape(own.shape)
    return np.roll(moved, shift, axes)


def values_of(*shape, dtype, seed=0):
    """Noise that cannot be written to."""
    values = noise(*shape, seed=seed)
    values = np.array(values if np.dtype(dtype).kind == "c" else values.real, dtype)
    values.flags.writeable = False
    return values


def with_singular_values(values, rows, columns, seed=0):
    """A complex matrix for each row of `values`."""
    count, rank = np.shape(values)
    left, right = (np.linalg.qr(noise(count, n, rank, seed=seed + n))[0] for n in (rows, columns))
    return (left * np.array(values)[:, None]) @ right.conj().swapaxes(1, 2)
