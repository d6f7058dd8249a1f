"""Series that are a mix of a few curves."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.api.run import held_image
from cupyrecon.mri.continuous import InversionRecovery
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.simulation import simulate
from tests.helpers import error, folded_scan, magnitude_error, noise

HEAD = InversionRecovery(size=32, readouts=200, readout_seconds=0.02, coils=4)
SCAN, BASIS, TRUTH = HEAD.scan(), HEAD.basis(), np.tensordot(*HEAD.tissues, 1)
BRIEF = cr.KtSLR(iterations=10, noise=0.01)


def run(basis=BASIS, scan=SCAN, method=BRIEF, **options):
    return cr.reconstruct(scan, sens=HEAD.sens, basis=basis, method=method, **options)


@pytest.mark.parametrize("pattern", ["spokes", "lines"])
@pytest.mark.parametrize("basis", [BASIS, "auto:4"], ids=["given", "learnt"])
def test_a_few_readouts_a_frame_with_estimated_maps(pattern, basis):
    scan = SCAN if pattern == "spokes" else replace(simulate(TRUTH, "lines", 3, 4), sens=None)
    result = cr.reconstruct(scan, basis=basis)
    assert magnitude_error(result.image, TRUTH) < 0.05
    assert error(np.tensordot(result.basis, result.parts["coefficients"], 1), result.image) < 1e-5
    assert not result.warnings


def test_coefficients_are_those_of_the_basis_as_it_is_given():
    mix = np.triu(noise(4, 4)) * [1, 50, 1, 0.01]
    usual, skewed = run(), run(BASIS @ mix)
    assert error(skewed.image, usual.image) < 0.01
    expected = usual.parts["coefficients"]
    assert error(np.tensordot(mix, skewed.parts["coefficients"], 1), expected) < 0.01


def test_the_series_is_made_only_when_it_is_used():
    result = pickle.loads(pickle.dumps(run()))
    assert isinstance(held_image(result), Expansion)
    assert isinstance(result.image, np.ndarray)
    assert (result.image.shape, result.image.dtype) == (TRUTH.shape, np.complex64)
    assert result.image is result.image


@pytest.mark.parametrize("suffix", ["npy", "npz", "cfl", "nii", "h5", "png"])
def test_writing_never_holds_the_series(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("cupyrecon.io.writers.series._RUN_BYTES", 1 << 16)
    result = run()
    cr.save(tmp_path / f"first.{suffix}", result)  # which imports the format's library
    tracemalloc.start()
    cr.save(tmp_path / f"second.{suffix}", result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.image.nbytes / 2


def test_continuous_spokes_are_cut_to_fit_the_basis():
    kspace, traj = SCAN.kspace.swapaxes(0, 2), SCAN.traj.swapaxes(0, 1)
    assert error(run(scan=kspace, traj=traj).image, run().image) < 1e-5
    with pytest.raises(cr.InputError, match=r"basis has 100 frames.* has 1\. .*--spokes-per-frame"):
        run(BASIS[::2], kspace, traj=traj)


def test_a_run_starts_from_a_series_and_resumes(tmp_path):
    warm = run(initial=TRUTH, method=replace(BRIEF, iterations=1))
    assert error(warm.image, TRUTH) < 0.02
    shapes, path = [], tmp_path / "run"
    run(checkpoint=path, callback=lambda at: shapes.append(at.image.shape) or at.iteration == 5)
    assert shapes == [TRUTH.shape] * 5
    assert error(run(checkpoint=path).image, run().image) < 1e-6


def test_other_solvers_and_tuning():
    admm = cr.KtSLR(solver="admm", iterations=30, cg_steps=3, noise=0.01)
    assert error(run(method=admm).image, TRUTH) < 0.1
    tuned = cr.tune(SCAN, sens=HEAD.sens, basis=BASIS, method=cr.KtSLR(iterations=30, tv_weight=0))
    assert error(run(method=tuned).image, TRUTH) < 0.1


def test_a_full_basis_with_two_sets_of_maps_gives_the_series():
    folded, kspace = folded_scan()
    result = cr.reconstruct(
        kspace, basis=np.linalg.qr(noise(4, 4))[0], method=cr.KtSLR(quality="fast")
    )
    assert len(result.sens) == 2
    assert magnitude_error(result.image, np.linalg.norm(folded, axis=1)) < 0.05


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (BASIS[:-1], "the basis has 199 frames, but the scan has 200"),
        (BASIS.T, r"the basis has shape \(4, 200\)"),
        (BASIS[:, [0, 1, 1]], "a mix of the others"),
        (BASIS * np.nan, "the basis holds NaN"),
        ("auto", "auto:K"),
        ("auto:0", "auto:K"),
        ("curves.npy", "pass it to load"),
    ],
)
def test_a_wrong_basis_is_refused(basis, message):
    with pytest.raises(cr.InputError, match=message):
        run(basis)


def test_methods_that_need_time_refuse_a_basis():
    for method in (cr.LPlusS(), cr.KtSLR(motion=True)):
        with pytest.raises(cr.InputError, match="basis"):
            run(method=method)
