"""Stopping, callbacks, checkpoints and divergence."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import cupyrecon as cr
from cupyrecon.methods.gradient_solvers import GRADIENT_SOLVERS
from cupyrecon.solvers.momentum import HEAVY_BALL
from tests.helpers import error, small_scan

METHODS = [
    cr.KtSLR(iterations=30, tolerance=0),
    cr.KtSLR(solver="mm", iterations=30),
    cr.LPlusS(iterations=30),
    cr.NonconvexCS(iterations=30, reweighted=True, inner=8),
    cr.NLRCS(iterations=30, group=8, reach=3, regroup_every=8),
]


@pytest.mark.parametrize("stop", [13, 28])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_a_stopped_run_resumes_to_the_same_image(method, stop, tmp_path):
    scan, seen = small_scan(coils=1, frames=4)[1], []
    settings = {"method": method, "checkpoint": tmp_path / "run"}
    stopped = cr.reconstruct(scan, callback=lambda at: at.iteration == stop, **settings)
    assert (stopped.stopped_by, len(stopped.history)) == ("callback", stop)
    resumed = cr.reconstruct(scan, callback=lambda at: seen.append(at.iteration), **settings)
    whole = cr.reconstruct(scan, method=method)
    assert seen == list(range(stop + 1, 31))
    np.testing.assert_array_equal(resumed.image, whole.image)
    np.testing.assert_array_equal(resumed.history.cost, whole.history.cost)


def test_a_checkpoint_is_written_as_time_passes_and_moves_between_backends(accelerated, tmp_path):
    def crash(at):
        if at.iteration == 12:
            raise KeyboardInterrupt

    scan, settings = small_scan()[1], {"method": METHODS[0], "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        cr.reconstruct(scan, callback=crash, checkpoint_seconds=0, backend=accelerated, **settings)
    seen = []
    resumed = cr.reconstruct(
        scan, callback=lambda at: seen.append(at.iteration), backend="numpy", **settings
    )
    assert seen[0] == 11
    assert error(resumed.image, cr.reconstruct(scan, method=METHODS[0]).image) < 1e-3


def test_another_jobs_checkpoint_is_refused_and_kept(tmp_path):
    scan, path = small_scan()[1], tmp_path / "run"
    cr.reconstruct(scan, callback=lambda at: True, checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(cr.InputError, match="other iterations"):
        cr.reconstruct(scan, method=cr.KtSLR(iterations=7), checkpoint=path)
    with pytest.raises(cr.InputError, match="other data"):
        cr.reconstruct(
            replace(scan, kspace=scan.kspace[::-1], mask=scan.mask[::-1]), checkpoint=path
        )
    assert path.read_bytes() == saved
    path.write_bytes(saved[:500])
    with pytest.raises(cr.InputError, match="not a whole checkpoint"):
        cr.reconstruct(scan, checkpoint=path)


def test_the_callback_sees_each_image_in_the_datas_scale():
    truth, scan = small_scan()
    images = []
    result = cr.reconstruct(scan, callback=lambda at: images.append(at.image))
    assert len(images) == len(result.history)
    np.testing.assert_array_equal(images[-1], result.image)
    assert error(images[-1], truth) < error(images[0], truth) / 3


def test_a_run_starts_from_the_given_image():
    truth, scan = small_scan()
    cold, warm = (
        cr.reconstruct(scan, method=cr.KtSLR(iterations=3), initial=start)
        for start in (None, truth)
    )
    assert error(warm.image, truth) < 0.03 < error(cold.image, truth)


def test_a_wrong_adjoint_is_an_error_not_an_image():
    wrong = LinearOperator(
        (60, 60), lambda x: x, lambda y: y + 9 * (np.roll(y, 1) - np.roll(y, -1)), dtype=float
    )
    with pytest.raises(cr.CupyreconError, match="adjoint"):
        cr.solve(wrong, np.arange(60.0), shape=(6, 10))


def test_divergence_is_an_error(monkeypatch):
    solver = replace(GRADIENT_SOLVERS["heavy-ball"], inertia=replace(HEAVY_BALL, step=16.0))
    monkeypatch.setitem(GRADIENT_SOLVERS, "heavy-ball", solver)
    with pytest.raises(cr.RunError, match="diverged"):
        cr.reconstruct(small_scan()[1], method=cr.KtSLR(solver="heavy-ball"))
