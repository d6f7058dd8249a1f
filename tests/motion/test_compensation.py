"""Low rank along the motion."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.bench.data import ser_db
from cupyrecon.mri.simulation import simulate
from cupyrecon.solvers.driver import REVIEW_EVERY
from tests.emulated import emulated_gpus
from tests.helpers import error, small_scan
from tests.motion.bodies import depths_of, scan_of, series_of


def solved(scan, compensate_motion=None, **options):
    return cr.reconstruct(scan, method=cr.KtSLR(compensate_motion=compensate_motion), **options)


@pytest.mark.parametrize(
    ("pattern", "grid"), [("lines", (48, 48)), ("golden", (48, 48)), ("lines", (44, 40, 6))]
)
def test_a_breath_is_followed_unasked(pattern, grid):
    truth, scan = scan_of(3, pattern, grid)
    default, without = solved(scan), solved(scan, False)
    assert (default.params["compensate_motion"], without.params["compensate_motion"]) == (
        True,
        False,
    )
    assert ser_db(default.image, truth) > ser_db(without.image, truth) + 2


def test_the_record_repeats_the_run_without_the_test():
    first = solved(scan_of(3)[1])
    np.testing.assert_array_equal(
        cr.reconstruct(scan_of(3)[1], method=first.params).image, first.image
    )


@pytest.mark.parametrize("asked", [None, True])
def test_uptake_in_a_still_body_is_not_taken_for_motion(asked):
    scan = scan_of(0)[1]
    result = solved(scan, asked)
    assert result.params["compensate_motion"] is bool(asked)
    np.testing.assert_array_equal(result.image, solved(scan, False).image)


def test_the_flag_overrules_the_test(monkeypatch):
    truth, scan = scan_of(3)
    monkeypatch.setattr("cupyrecon.motion.compensation.explained_by_motion", lambda *arguments: 0)
    assert ser_db(solved(scan, True).image, truth) > ser_db(solved(scan).image, truth) + 1


def test_the_bins_of_a_gated_scan_gain():
    truth = series_of(np.linspace(0, 4, 8))
    scan, order = simulate(truth, "golden", 6, 2, 0.01), np.random.default_rng(0).permutation(48)
    kspace = scan.kspace.swapaxes(0, 1).reshape(1, 2, 48, -1)[:, :, order]
    spokes = replace(scan, kspace=kspace, traj=scan.traj.reshape(1, 48, -1, 2)[:, order])
    gating = {"gate": (order // 6).astype(float), "phases": 8}
    default, without = (solved(spokes, asked, **gating).image for asked in (None, False))
    assert ser_db(default, truth) > ser_db(without, truth) + 1


@pytest.mark.parametrize("stop", [15, 25, 45])  # before the first look, between the two, and after
def test_a_checkpoint_resumes_it_exactly(tmp_path, stop):
    scan, state = scan_of(3)[1], {"checkpoint": tmp_path / "run", "register": True}
    solved(scan, callback=lambda at: at.iteration == stop, **state)
    resumed, whole = solved(scan, **state), solved(scan, register=True)
    assert resumed.params["compensate_motion"]
    np.testing.assert_array_equal(resumed.image, whole.image)
    np.testing.assert_array_equal(resumed.motion, whole.motion)


def test_the_best_quality_has_it_beside_blocks_that_track():
    stop = {"callback": lambda at: True}
    params = cr.reconstruct(scan_of(0)[1], method=cr.KtSLR(quality="best"), **stop).params
    assert (params["compensate_motion"], params["motion"]) == (True, True)
    earlier = cr.reconstruct(scan_of(0)[1], method=cr.KtSLR(quality="best"), edition=2, **stop)
    assert (earlier.params["compensate_motion"], earlier.params["passes"]) == (False, 2)


def test_a_still_image_is_refused():
    with pytest.raises(cr.InputError, match="several frames"):
        solved(small_scan(frames=1)[1], True)


@pytest.mark.parametrize("path", [pytest.param("tuned", marks=pytest.mark.proof), "library"])
def test_a_gpu_agrees_with_numpy_and_moves_arrays_only_when_it_looks(path):
    truth = series_of(depths_of(6, 4))[:, 4:44:2, 4:44:2]
    scan, moved = simulate(truth, "lines", 8, 2, 0.01), []
    options = {"method": cr.KtSLR(planned_iterations=15), "precision": "double", "register": True}
    with emulated_gpus(path=path) as machine:

        def note(at):
            moved.append(sum(machine.uploads) + sum(machine.downloads))

        ours = cr.reconstruct(scan, backend="cuda", callback=note, **options)
    reference = cr.reconstruct(scan, backend="numpy", **options)
    assert ours.params["compensate_motion"]
    assert error(ours.image, reference.image) < 1e-6
    assert error(ours.motion, reference.motion) < 1e-5
    assert error(ours.parts["registered"], reference.parts["registered"]) < 1e-5
    assert np.count_nonzero(np.diff(moved) > 100 * REVIEW_EVERY) == 2
