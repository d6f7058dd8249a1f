"""The warp against its definition, on every backend; and fields on a grid of nodes."""

import numpy as np
import pytest

from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.comparison import disagreement
from cupyrecon.backend.steps import Steps
from cupyrecon.motion.fields import displaced, interpolated, inverse, warped
from tests.helpers import error, noise


def warp(backend, series, field, **options):
    out = backend.xp.empty(series.shape, series.dtype)
    backend.warp(backend.to_device(series), backend.to_device(field), out, **options)
    return backend.to_host(out)


@pytest.mark.parametrize("sinc", [False, True])
@pytest.mark.parametrize("grid", [(1, 3), (9, 37), (5, 9, 11)], ids=str)
def test_whole_shifts_copy_voxels_and_the_edge_continues(backend, grid, sinc):
    series, rng = noise(2, *grid), np.random.default_rng(0)
    field = rng.integers(-4, 5, (2, len(grid), *grid))
    places = np.clip(np.indices(grid) + field, 0, np.reshape(grid, (-1, *[1] * len(grid))) - 1)
    expected = [frame[tuple(own)] for frame, own in zip(series, places, strict=True)]
    assert error(warp(backend, series, field.astype(float), sinc=sinc), expected) < 1e-12


@pytest.mark.parametrize(("sinc", "cycles", "allowed"), [(False, 0.1, 0.006), (True, 0.3, 0.02)])
def test_a_wave_between_voxels_keeps_its_size_and_phase(sinc, cycles, allowed):
    places, field = np.indices((24, 24)), np.full((1, 2, 24, 24), 0.5)
    series, expected = (np.exp(2j * np.pi * cycles * (places[:1] + shift)) for shift in (0, 0.5))
    inside = (0, slice(4, -4))
    assert error(warp(NumpyBackend(), series, field, sinc=sinc)[inside], expected[inside]) < allowed


def test_a_field_that_is_not_finite_reads_within_the_grid(accelerated):
    field = np.resize([np.nan, np.inf, -np.inf, 1e30], (1, 2, 5, 7))
    assert np.allclose(warp(accelerated, np.ones((1, 5, 7)), field), 1)


@pytest.mark.parametrize("name", ["warp", "flow_equations"])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((2, 9, 11, 13), "F"), ((2, 9, 11, 13), "f"), ((2, 13, 37), "f")]
)
def test_volumes_and_real_frames_agree_with_the_reference(accelerated, name, shape, dtype):
    outputs = (
        Steps(b, shape, 1, dtype).prepare(name).outputs(b) for b in (accelerated, NumpyBackend())
    )
    assert disagreement(*outputs) < 1e-4


def test_the_equations_of_flow_give_a_small_shift_whatever_the_contrast():
    y, x = np.indices((16, 16))
    reference = np.sin(0.3 * y) + np.cos(0.3 * x + 0.1 * y)
    moved = np.sin(0.3 * (y - 0.1)) + np.cos(0.3 * (x + 0.05) + 0.1 * (y - 0.1))
    equations = NumpyBackend().flow_equations(5 - 3 * moved[None], reference, 0.25, 0)
    curvature, slope = equations.curvature[0, ..., 5], equations.slope[0, :, 5]
    np.testing.assert_allclose(np.linalg.solve(curvature, -slope), [0.1, -0.05], atol=0.005)


def test_the_inverse_undoes_a_field():
    backend, grid = NumpyBackend(), (64, 48)
    field = interpolated(1.5 * noise(3, 2, 2, 2).real, (16, 12), backend)
    back = inverse(field, grid, backend)
    assert np.abs(field + back).max() > 0.2  # so negating is not enough
    assert np.abs(back + displaced(field, back, grid, backend)).max() < 0.01


def test_a_series_is_warped_alike_in_chunks():
    series, field, backend = noise(5, 12, 16), noise(5, 2, 3, 4).real, NumpyBackend()
    whole = warped(series, field, backend)
    backend.work_bytes = 1
    assert error(warped(series, field, backend), whole) < 1e-12
