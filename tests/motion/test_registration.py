"""What `register` follows, what it leaves, and what it warns of."""

import numpy as np
import pytest
from scipy import ndimage

import cupyrecon as cr
from cupyrecon.motion.doubts import about_folds, about_misfit
from cupyrecon.mri.phantoms import beating_chest
from tests.helpers import error, noise
from tests.motion.bodies import depths_of, field_error, series_of


@pytest.mark.parametrize("uptake", [False, True])
@pytest.mark.parametrize("pixels", [2, 10])
def test_every_frame_goes_to_end_expiration(pixels, uptake):
    depths = np.roll(depths_of(20, pixels), 3)  # so that the first frame is not there
    registered, motion = cr.register(series_of(depths, (64, 48), uptake=uptake))
    assert field_error(motion, depths) < 0.15
    assert error(registered, series_of(0 * depths, (64, 48), uptake=uptake)) < 0.025


@pytest.mark.parametrize("axis", [0, 2])
def test_a_volume(axis):
    depths = depths_of(8, 2)
    assert field_error(cr.register(series_of(depths, (40, 40, 16), axis))[1], depths, axis) < 0.15


def test_with_no_resting_position_the_first_frames_is_taken():
    depths = 2 * np.sin(2 * np.pi * np.arange(12) / 6 + 0.5)
    assert field_error(cr.register(series_of(depths))[1], depths - depths[0]) < 0.1


@pytest.mark.parametrize("depth", [0, 0.5])
def test_the_breath_of_a_chest_is_found_though_its_wall_moves_outwards(depth):
    series = np.array([beating_chest(96, 0.37 * t, depth * np.sin(t / 2) ** 2) for t in range(12)])
    pixels = 0.09 * 48 * depth  # that the heart moves
    assert np.abs(cr.register(series)[1]).max() == pytest.approx(pixels, rel=0.2)


def test_the_heartbeat_stays():
    depths = depths_of(24, 4)
    beating = series_of(0 * depths, beats=True)
    registered = cr.register(series_of(depths, beats=True))[0]
    assert error(registered - registered.mean(axis=0), beating - beating.mean(axis=0)) < 0.25


@pytest.mark.parametrize(
    "series",
    [
        series_of(np.zeros(12), beats=True),
        series_of(np.zeros(12), uptake=True),
        series_of([0]),
        np.zeros((3, 8, 8), np.float32),
        np.ones((2, 1, 3, 2), np.float32),
    ],
    ids=["a cine", "uptake", "one frame", "zeros", "tiny"],
)
def test_a_series_with_no_breath_comes_back_as_it_is(series):
    registered, motion = cr.register(series)
    np.testing.assert_array_equal(registered, series)
    assert not np.shares_memory(registered, series)
    assert motion.shape == (len(series), series.ndim - 1, *series.shape[1:])
    assert not motion.any()


def test_the_field_is_the_one_that_made_the_series_and_detail_is_kept():
    depths = depths_of(12, 2.5)
    series = series_of(depths) * np.exp(0.3j * np.arange(48)).astype(np.complex64)
    registered, motion = cr.register(series)
    pairs = zip(series, np.indices((48, 48)) + motion, strict=True)
    assert (
        error(
            registered, [ndimage.map_coordinates(*pair, order=5, mode="nearest") for pair in pairs]
        )
        < 0.005
    )


@pytest.mark.parametrize(
    ("dtype", "scale", "returned"),
    [("u2", 1000, "f4"), ("f8", 1e-200, "f8"), ("c8", 1e30, "c8"), (">f4", 1, "f4")],
)
def test_any_type_and_scale(dtype, scale, returned):
    depths = depths_of(8, 3)
    registered, motion = cr.register((series_of(depths).astype(float) * scale).astype(dtype))
    assert (registered.dtype, motion.dtype) == (returned, np.finfo(returned).dtype)
    assert field_error(motion, depths) < 0.1
    assert np.iscomplexobj(registered) or registered.min() >= 0


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (np.ones((8, 8)), r"two or three axes; it has shape \(8, 8\)"),
        (np.ones((0, 8, 8)), "two or three axes"),
        (np.full((2, 8, 8), np.nan), "NaN"),
        (np.full((2, 8, 8), "a"), "must hold numbers"),
    ],
)
def test_bad_input_is_named(series, message):
    with pytest.raises(cr.InputError, match=message):
        cr.register(series)


def test_a_gpus_array_stays_there(machine):
    depths = depths_of(6, 2)
    registered, motion = cr.register(machine.upload(series_of(depths)[:, 8:40, 8:40].copy()))
    assert type(registered) is type(motion) is not np.ndarray
    assert field_error(machine.unwrap(motion), depths) < 0.15


def test_frames_that_show_other_anatomy_raise_a_warning():
    series = series_of(depths_of(12, 2))
    series[[4, 9]] = 0.5 + 3 * ndimage.gaussian_filter(noise(2, 48, 48).real, (0, 2, 2))
    with pytest.warns(UserWarning, match=r"2 of 12 frames \[4, 9\]"):
        cr.register(series)


def test_a_misfit_that_comes_and_goes_with_the_breath_is_reported_and_a_bolus_is_not():
    depths = depths_of(20, 1)
    assert "unexplained" in about_misfit(0.1 + 0.35 * depths, depths)
    assert not about_misfit(np.where(np.arange(20) < 5, 0.45, 0.1), depths)


@pytest.mark.parametrize(("strain", "folds"), [(-0.9, False), (-1.1, True)])
def test_a_field_that_folds_is_reported(strain, folds):
    field = np.zeros((2, 2, 6, 6))
    field[1, 1] = strain * 4 * np.arange(6)  # nodes are four voxels apart
    assert bool(about_folds(field, (24, 24), np.full((6, 6), 1 / 36))) == folds
