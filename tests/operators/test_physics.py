"""Off-resonance and simultaneous slices in the forward model, against the exact sum."""

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.operators.phase_terms import TOLERANCE, TimeSegments
from tests.helpers import error, grid_points, noise
from tests.physics import cycle, exact_samples


def random_case(seed):
    """Arguments of an `Encoding`, an image, and its samples. The seed's bits choose the physics."""
    rng = np.random.default_rng(seed)
    has_traj, has_field, has_slices = seed % 2, seed // 2 % 3 != 0, seed // 2 % 3 != 1
    grid = tuple(rng.integers(4, 7, 3) if seed % 5 == 4 else rng.integers(6, 12, 2))
    frames, coils, slices = (
        rng.integers(1, 4),
        rng.integers(1, 4),
        rng.integers(2, 5) if has_slices else 1,
    )
    samples = (4, 15) if has_traj else grid
    mask = rng.random((frames, *samples)) < 0.7
    traj = rng.uniform(-0.5, 0.5, (frames, *samples, len(grid))) * grid
    field = has_field * (rng.uniform(-300, 300) + rng.uniform(-150, 150, (slices, *grid)))
    times = rng.uniform(0, 0.012, (frames, *samples))
    steps = rng.integers(0, 9, (frames, *samples))
    phases = cycle(slices, steps) if seed % 4 < 2 else rng.uniform(-4, 4, (slices, *steps.shape))
    x, sens = noise(slices, frames, *grid, seed=seed), noise(slices, coils, *grid, seed=seed + 1)
    expected = np.zeros((frames, coils, *samples), complex)
    for s, t in np.ndindex(slices, frames):
        points = traj[t].reshape(-1, len(grid)) if has_traj else grid_points(grid)
        own = exact_samples(x[s, t] * sens[s], points, times[t].ravel(), field[s])
        expected[t] += (
            own.reshape(coils, *samples) * mask[t] * np.exp(1j * has_slices * phases[s, t])
        )
    one = slice(None) if has_slices else 0
    arguments = {"mask": mask, "sens": sens[one]}
    arguments |= {"traj": traj, "traj_units": "fov"} if has_traj else {}
    arguments |= {"field_map": field[one], "sample_times": times} if has_field else {}
    arguments |= {"slice_phases": phases} if has_slices else {}
    return (frames, *grid), arguments, x[one].astype(np.complex64), expected


@pytest.mark.parametrize("seed", range(12))
def test_forward_adjoint_and_normal_operator(backend, seed):
    shape, arguments, x, expected = random_case(seed)
    A = cr.Encoding(shape, backend=backend, **arguments)
    assert error(A(x), expected) < (TOLERANCE if "field_map" in arguments else 1e-4)
    assert cr.check_adjoint(A, seed=seed) < 1e-5
    assert error(A.normal(x), A.adjoint(A(x))) < 2 * TOLERANCE


@pytest.mark.parametrize("turns", [0.01, 0.5, 2.6, 10, 40])
def test_every_frequency_and_time_is_within_the_tolerance(turns):
    segments = TimeSegments(turns / 2 / 0.01, 0.002, 0.012)
    times, hertz = np.linspace(0.002, 0.012, 501), np.linspace(-0.5, 0.5, 503) * turns / 0.01
    found = np.exp(-2j * np.pi * np.outer(hertz, segments.nodes)) @ segments.shares(times)
    assert np.abs(found - np.exp(-2j * np.pi * np.outer(hertz, times))).max() <= TOLERANCE
    assert len(segments.nodes) < 1.3 * turns + 10


def test_dwell_seconds_count_along_the_readout():
    traj = np.random.default_rng(0).uniform(-4, 4, (1, 3, 1, 2)) * np.linspace(0, 1, 20)[:, None]
    field, x = 100 * noise(8, 8).real, noise(1, 8, 8, dtype=np.complex64)
    A = cr.Encoding(x.shape, traj=traj, traj_units="fov", field_map=field, dwell_seconds=2e-4)
    expected = exact_samples(x, traj.reshape(-1, 2), np.tile(np.arange(20) * 2e-4, 3), field)
    assert error(A(x).ravel(), expected.ravel()) < TOLERANCE
