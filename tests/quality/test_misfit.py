from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.placement import Placement
from tests.helpers import dft, folded_scan, noise, small_scan

QUICK = cr.KtSLR(iterations=6, noise=0.05)
LINES, SPOKES = (small_scan(pattern, 3, 24, 6, 10, 0.05)[1] for pattern in ("lines", "golden"))
CURVES = 1j * np.linalg.svd(small_scan(size=24, frames=6)[0].reshape(6, -1), False)[0][:, :4]
WAVES = np.exp(1j * np.outer(range(6), [0, 1]))  # which give every frame the same weight
PLAIN = {"whiten": False, "drop_outliers": False}


def by_definition(predicted, data, weights):
    weights = np.broadcast_to(weights, data.shape).reshape(len(data), -1)
    missed, energy = (
        (weights * abs(a.reshape(len(a), -1)) ** 2).sum(axis=1) for a in (predicted - data, data)
    )
    return np.sqrt(missed / np.maximum(weights.sum(axis=1), 1e-9) * weights.sum() / energy.sum())


@pytest.mark.parametrize("kind", ["plain", "weights", "an empty frame", "two time axes", "3-D"])
def test_on_the_grid_it_is_as_defined(kind):
    scan, trust = LINES, 1.0
    if kind == "weights":
        scan, trust = replace(scan, weights=np.linspace(1, 2, 24)), np.linspace(1, 2, 24) ** 2
    elif kind == "an empty frame":
        scan = replace(scan, mask=scan.mask * (np.arange(6) != 2)[:, None, None])
    elif kind == "two time axes":
        scan = replace(scan, placement=Placement(second_time=2))
    elif kind == "3-D":
        mask = np.random.default_rng(0).random((3, 1, 6, 8)) < 0.6
        kspace, sens = noise(3, 2, 4, 6, 8) * mask[:, None], noise(2, 4, 6, 8, seed=1)
        scan = cr.Acquisition(kspace, mask, sens=sens)
    result = cr.reconstruct(scan, method=QUICK, **PLAIN)
    predicted = dft(result.image.reshape(-1, 1, *scan.grid) * scan.sens, len(scan.grid))
    expected = by_definition(predicted, scan.kspace, (scan.taken * trust)[:, None])
    assert result.quality.misfit.shape == result.image.shape[: -len(scan.grid)]
    assert result.quality.misfit.ravel() == pytest.approx(expected, rel=0.01)


def test_with_two_sets_of_maps_it_is_as_defined():
    kspace = folded_scan()[1][:3]
    result = cr.reconstruct(kspace, method=QUICK, map_sets=2, **PLAIN)
    seen = sum(result.parts[f"set_{n + 1}"][:, None] * result.sens[n] for n in range(2))
    expected = by_definition(dft(seen), kspace, kspace != 0)
    assert result.quality.misfit == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("basis", [None, WAVES], ids=["frames", "basis"])
@pytest.mark.parametrize("scan", [LINES, SPOKES], ids=["lines", "spokes"])
def test_a_noisy_frame_stands_out_and_all_frames_make_up_the_residual(scan, basis):
    kspace = scan.kspace.copy()
    kspace[4] += abs(kspace[4]).mean() * 3 * noise(*kspace[4].shape) * (kspace[4] != 0)
    result = cr.reconstruct(replace(scan, kspace=kspace), basis=basis, method=QUICK, **PLAIN)
    assert result.quality.misfit.argmax() == 4
    assert np.sqrt(np.mean(result.quality.misfit**2)) == pytest.approx(result.residual, rel=0.05)


def test_completion_has_one_for_each_row_and_a_matrix_has_one():
    data, known = noise(6, 20).real, np.random.default_rng(0).random((6, 20)) < 0.5
    known[1], method = False, cr.KtSLR(iterations=6, rank_weight=1)
    result = cr.solve(cr.Completion(known), np.where(known, data, np.nan), method=method)
    assert result.quality.misfit == pytest.approx(by_definition(result.image, data, known), 0.01)
    assert (result.quality.acceleration, result.quality.snr) == (120 / known.sum(), None)
    result = cr.solve(noise(30, 120), noise(30), shape=(6, 20), method=method)
    assert (result.quality.acceleration, *result.quality.misfit) == (4, result.residual)


@pytest.mark.parametrize("basis", [None, CURVES], ids=["frames", "basis"])
@pytest.mark.parametrize("scan", [LINES, SPOKES], ids=["lines", "spokes"])
def test_a_gpu_gives_the_same_figures(machine, monkeypatch, scan, basis):
    options = {"basis": basis, "method": replace(QUICK, iterations=2)}
    monkeypatch.setattr("cupyrecon.api.mri.check", lambda *given: ())  # its pilots are slow here
    ours = cr.reconstruct(replace(scan, kspace=machine.upload(scan.kspace)), **options).quality
    expected = cr.reconstruct(scan, backend="numpy", **options).quality
    assert ours.misfit == pytest.approx(expected.misfit, rel=0.01)
    assert ours.snr == pytest.approx(expected.snr, rel=0.01)
