"""Reconstructing off resonance, and simultaneous slices."""

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.calibration import sensitivities
from tests.helpers import error, magnitude_error
from tests.physics import DWELL, cycle, each_slice, golden, overlaid, slices_of, spiral_scan


def spiral(strength=1.0, **options):
    truth, kspace, traj, _ = spiral_scan(strength)
    result = cr.reconstruct(kspace, traj=traj, shape=truth.shape[1:], **options)
    return result, magnitude_error(result.image, truth)


def spoke_scan(count=3, frames=2, spokes=36):
    (truth, maps), traj = slices_of(count, frames), golden(frames, spokes)
    phases = cycle(count, np.arange(frames * spokes).reshape(frames, spokes, 1))
    return truth, maps, traj, phases, overlaid(each_slice(truth, maps, traj), phases)


def test_a_field_map_gives_the_image_on_resonance(backend):
    field = spiral_scan()[3]
    result, miss = spiral(field_map=field, dwell_seconds=DWELL, backend=backend)
    assert miss < 1.12 * spiral(0.0)[1]
    assert not result.warnings
    assert error(result.field_map, field) < 1e-6


def test_a_coarse_map_with_holes_is_resampled():
    field = spiral_scan()[3]
    coarse = field[::2, ::2].copy()
    coarse[:2, :2] = np.nan
    found = spiral(field_map=coarse, dwell_seconds=DWELL)[0].field_map
    assert np.abs(found - field)[6:-1, 6:-1].max() < 0.5
    assert np.isfinite(found).all()


def test_the_b0_of_a_fit_serves_as_a_field_map():
    truth, _, _, field = spiral_scan()
    times = np.arange(1, 5) * 1e-3
    echoes = truth * np.exp(-np.multiply.outer(times, 20 + 2j * np.pi * field))
    fitted = cr.fit(echoes, "t2star", times=times)
    assert spiral(field_map=fitted, dwell_seconds=DWELL)[1] < 1.2 * spiral(0.0)[1]


def test_autofocus_finds_the_field(accelerated):
    result, miss = spiral(field_map="auto", dwell_seconds=DWELL, backend=accelerated)
    assert miss < 1.33 * spiral(0.0)[1]
    assert not result.warnings


def test_autofocus_leaves_a_sharp_scan_alone():
    result = spiral(0.0, field_map="auto", dwell_seconds=DWELL)[0]
    assert result.field_map is None
    assert "found no field" in result.warnings[0]
    assert error(result.image, spiral(0.0)[0].image) < 1e-4


def test_blur_and_a_reversed_map_are_warned_of(accelerated):
    assert not spiral(0.0)[0].warnings
    assert "blurred by off-resonance" in spiral(backend=accelerated)[0].warnings[0]
    reversed_map = spiral(field_map=-spiral_scan()[3], dwell_seconds=DWELL, backend=accelerated)[0]
    assert "sign reversed" in reversed_map.warnings[0]


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("needs the samples' times", {"field_map": np.ones((32, 32))}),
        ("not both", {"dwell_seconds": DWELL, "sample_times": np.zeros(300)}),
        ("count in seconds", {"sample_times": np.arange(300.0)}),
        ("must be real", {"field_map": 1j * np.ones((32, 32)), "dwell_seconds": DWELL}),
        ("has shape", {"field_map": np.ones((2, 32, 32)), "dwell_seconds": DWELL}),
        ("turns", {"field_map": 1e5 * np.eye(32), "dwell_seconds": DWELL}),
        ("pass it to load", {"field_map": "map.npy"}),
        ("their own maps", {"multiband": 2, "sens": np.ones((4, 32, 32))}),
        ("phases are for 2", {"multiband": 3, "slice_phases": np.zeros((2, 1, 4, 1))}),
        ("only by their coils", {"slice_phases": np.zeros((2, 1, 4, 1))}),
    ],
)
def test_refusals(message, options):
    with pytest.raises(cr.InputError, match=message):
        spiral(**options)


def test_slices_on_spokes_with_their_own_maps(backend):
    truth, _, traj, _, kspace = spoke_scan()
    result = cr.reconstruct(kspace, traj=traj, shape=(24, 24), multiband=3, backend=backend)
    assert magnitude_error(result.image, truth) < 0.1
    assert not result.warnings
    assert result.sens.shape == (3, 8, 24, 24)


@pytest.mark.parametrize("method", [cr.KtSLR(), cr.LPlusS(), cr.NonconvexCS()])
def test_slices_on_a_grid_by_each_method(method):
    (truth, maps), phases = slices_of(2, 4), cycle(2, np.arange(24)[None, None] - 12)
    kspace = overlaid(each_slice(truth, maps), phases)
    result = cr.reconstruct(kspace, sens=maps, multiband=2, method=method)
    assert error(result.image, truth) < 0.05


def test_lines_whose_phases_never_change_need_maps():
    truth, maps = slices_of(2)
    lines = np.arange(24)[None, None]
    with pytest.raises(cr.InputError, match="--sens"):
        cr.reconstruct(overlaid(each_slice(truth, maps), cycle(2, lines)), multiband=2)
    phases = cycle(2, lines + np.arange(2)[:, None, None])
    kspace = overlaid(each_slice(truth, maps), phases)
    assert cr.coil_maps(kspace, slice_phases=phases).shape == maps.shape
    assert magnitude_error(cr.reconstruct(kspace, slice_phases=phases).image, truth) < 0.1


def test_the_checks_estimate_no_maps_for_slices_that_only_the_coils_tell_apart(monkeypatch):
    (truth, maps), phases = slices_of(2), cycle(2, np.arange(24)[None, None] - 12)
    monkeypatch.setattr(sensitivities, "estimate_map_sets", lambda *_: pytest.fail("estimated"))
    result = cr.reconstruct(
        overlaid(each_slice(truth, maps), phases), sens=maps[:, ::-1], multiband=2
    )
    assert "misfit is far above the noise" in result.warnings[0]


def test_slices_keep_their_phases_when_spokes_are_cut_anew_and_within_a_basis():
    truth, maps, traj, phases, _ = spoke_scan(2, 1, 100)
    kspace = overlaid(each_slice(truth, maps, traj), phases)
    options = {"spokes_per_frame": 25, "basis": np.ones((4, 1))}
    result = cr.reconstruct(kspace, traj=traj, sens=maps, multiband=2, **options)
    assert error(result.image, truth.repeat(4, axis=1)) < 0.08


def test_slices_that_were_not_declared_are_warned_of():
    *_, traj, _, kspace = spoke_scan()
    options = {"traj": traj, "shape": (24, 24)}
    assert "--multiband 3" in cr.reconstruct(kspace, **options).warnings[0]
    assert "multiband" not in str(cr.reconstruct(kspace, multiband=1, **options).warnings)


def test_gating_sorts_the_slices_phases_and_the_times_with_the_spokes():
    (truth, maps), traj = slices_of(2, 1), golden(1, 160)
    phases, breath = cycle(2, np.arange(160).reshape(1, -1, 1)), np.sin(np.arange(160) / 5)
    times = np.outer((-1) ** (np.arange(160) // 3), np.arange(48) - 24) * 1e-4
    kspace = overlaid(each_slice(truth, maps, traj), phases) * np.exp(-2j * np.pi * 150 * times)
    physics = {"multiband": 2, "field_map": np.full((24, 24), 150), "sample_times": times}
    result = cr.reconstruct(kspace, traj=traj, sens=maps, gate=breath, phases=2, **physics)
    assert error(result.image, truth.repeat(2, axis=1)) < 0.08


def test_a_bright_slice_at_the_edge_is_not_taken_for_a_shifted_image():
    (truth, maps), phases = slices_of(2), cycle(2, np.arange(24)[None, None] - 12)
    truth = truth * np.reshape([0.02, 1], (2, 1, 1, 1))
    truth[..., :7], truth[..., -7:] = 0, 0
    result = cr.reconstruct(overlaid(each_slice(truth, maps), phases), sens=maps, multiband=2)
    assert error(result.image, truth) < 0.05
