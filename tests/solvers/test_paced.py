"""The paced solver waits for a series that needs it, and says when it could not."""

import functools

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import cupyrecon as cr
from cupyrecon.backend import NumpyBackend
from cupyrecon.methods.paced_settings import _USUAL
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.solvers.pace import PATIENT, persistence
from tests.helpers import dft, error, loop_coils, noise, small_scan, with_noise


@functools.cache
def echoes(size=64, frames=8):
    """A decay whose phase turns by about a radian from echo to echo, and one coil's scan of it."""
    anatomy, rng = perfusion_phantom(size, 8)[4], np.random.default_rng(0)
    field = gaussian_filter(rng.standard_normal((size, size)), size / 8, mode="wrap")
    rates = 0.02 + 0.1 * anatomy / anatomy.max() + 1j * field / field.std()
    truth = (anatomy * np.exp(-rates * np.arange(1, frames + 1)[:, None, None])).astype("c8")
    return truth, simulate(truth, "lines", size // 4, 1, 0.003)


def solved(scan, **parameters):
    return cr.reconstruct(scan, method=cr.KtSLR(**parameters))


def test_a_series_that_keeps_up_takes_the_planned_iterations():
    result = cr.reconstruct(small_scan("lines", 4, 48, 8, 16, 0.03)[1])
    assert (result.params["solver"], result.params["follow_phase"]) == ("paced", False)
    assert (len(result.history), result.warnings) == (result.params["planned_iterations"], ())


def test_clean_spokes_gain_from_thresholds_that_fall_sooner(monkeypatch):
    truth = perfusion_phantom(64, 16)
    scans = [simulate(truth, "golden", 13, 4, noise) for noise in (0.005, 0.08)]
    clean, noisy = (cr.reconstruct(scan).image for scan in scans)
    monkeypatch.setattr("cupyrecon.methods.paced_settings._CLEAN_OFF_GRID", _USUAL)
    assert error(clean, truth) < 0.98 * error(cr.reconstruct(scans[0]).image, truth)
    assert (noisy == cr.reconstruct(scans[1]).image).all()


@pytest.mark.parametrize("iterations", [8, 20])
def test_a_short_run_is_paced_and_beats_momentum(iterations):
    truth = perfusion_phantom(64, 16)
    scan = simulate(truth, "lines", 12, 4)
    usual, other = (solved(scan, iterations=iterations, solver=s) for s in (None, "momentum"))
    assert (usual.params["solver"], len(usual.history)) == ("paced", iterations)
    assert error(usual.image, truth) < 0.8 * error(other.image, truth)


def test_a_short_plan_is_damped_and_does_not_wait_for_its_own_haste(monkeypatch):
    truth = perfusion_phantom(64, 16)
    scan = simulate(truth, "lines", 8, 4, 0.03)
    brief, fast = solved(scan, iterations=24), solved(scan, quality="fast")
    assert len(fast.history) < len(solved(scan).history)
    monkeypatch.setattr("cupyrecon.solvers.schedule._FULL_LENGTH", 1)
    assert error(brief.image, truth) < 0.95 * error(solved(scan, iterations=24).image, truth)
    assert len(fast.history) < len(solved(scan, quality="fast").history)


def test_a_turning_phase_is_followed_and_waited_for():
    truth, scan = echoes()
    result = cr.reconstruct(scan)
    assert result.params["follow_phase"]
    assert len(result.history) > result.params["planned_iterations"]
    for without in ({"follow_phase": False}, {"iterations": 70}, {"solver": "heavy-ball"}):
        assert error(result.image, truth) < 0.9 * error(solved(scan, **without).image, truth)


def test_interleaved_lines_are_taken_for_neither_a_turning_phase_nor_a_lesion():
    truth, maps = perfusion_phantom(32, 8), loop_coils(4, (32, 32))
    mask = (np.arange(32) % 4 == np.arange(8)[:, None] % 4)[:, None, None]
    kspace = with_noise(dft(truth[:, None] * maps)) * mask
    plain, following = (
        cr.reconstruct(kspace, sens=maps, method=cr.KtSLR(follow_phase=own)) for own in (None, True)
    )
    assert not plain.params["follow_phase"]
    assert plain.params["sparse_cutoff"] == 0  # or else it would keep the bolus's aliases
    assert error(following.image, truth) < 1.2 * error(plain.image, truth)


def test_total_variation_does_not_hurt_a_turning_phase():
    truth, scan = echoes()
    assert error(solved(scan).image, truth) < 1.02 * error(solved(scan, tv_weight=0).image, truth)


def test_its_own_limit_warns_and_the_users_gives_a_note(caplog, monkeypatch):
    scan = echoes()[1]
    with caplog.at_level("INFO"):
        assert solved(scan, planned_iterations=40, iterations=50).warnings == ()
    assert [r.levelname for r in caplog.records if "still improving" in r.message] == ["INFO"]
    monkeypatch.setattr("cupyrecon.methods.defaults.MOST_WAITING", 2)
    (warning,) = solved(scan, quality="fast").warnings
    assert "has not converged" in warning


def test_a_checkpoint_resumes_it_exactly(tmp_path):
    scan, path = echoes(32)[1], tmp_path / "run.checkpoint"
    whole = cr.reconstruct(scan)
    for stop in (13, 41, len(whole.history) - 3):
        cr.reconstruct(scan, checkpoint=path, callback=lambda at, stop=stop: at.iteration == stop)
    np.testing.assert_array_equal(cr.reconstruct(scan, checkpoint=path).image, whole.image)


@pytest.mark.parametrize(
    "parameter", [{"sparse_cutoff": 3}, {"follow_phase": True}, {"compensate_motion": True}]
)
def test_its_terms_are_refused_for_another_solver(parameter):
    with pytest.raises(cr.InputError, match="need the paced solver"):
        solved(small_scan()[1], solver="momentum", **parameter)


@pytest.mark.parametrize(("places", "expected"), [((0, 1, 2), 1), ((0, 1, 0), -1)])
def test_persistence_tells_a_drift_from_a_jitter(places, expected):
    start, move, memory = noise(2, 8, 8), noise(2, 8, 8, seed=1), {}
    found = [persistence(start + place * move, memory, NumpyBackend()) for place in places]
    assert found == [None, None, pytest.approx(expected)]


def test_the_pace_drops_at_once_and_recovers_slowly():
    next_pace = PATIENT.next_pace
    assert next_pace(1, -0.5) == 1
    assert 0 < next_pace(1, 0.5) < next_pace(next_pace(1, 0.5), -0.5) < 0.1
