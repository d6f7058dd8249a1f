"""A learnt basis holds a curve that only a few voxels follow."""

import numpy as np
import pytest

import cupyrecon as cr
from benchmarks.rare_curves import Liver
from cupyrecon.backend import fastest_on_host
from cupyrecon.calibration.rare_curves import with_rare_curves
from cupyrecon.mri import sampling
from cupyrecon.operators.model import ForwardModel
from cupyrecon.operators.subspace import Subspace
from tests.emulated import emulated_gpus
from tests.helpers import error, noise

TIMES = np.linspace(0, 1, 40)
RARE = np.exp(-(((TIMES - 0.6) / 0.15) ** 2))
BRIEF = cr.KtSLR(iterations=3, noise=0.01)


def series_with(lesion, flicker=0.03):
    """A rising background, three kinds of flicker all over, and a spot: (frames, 1, 1, *grid)."""
    waves = np.tensordot(np.cos(np.outer(TIMES, [70, 95, 120])), noise(3, 24, 24).real, 1)
    series = (1 + TIMES)[:, None, None] + flicker * waves + 0.02 * noise(40, 24, 24, seed=1)
    series[:, 8:10, 8:10] += lesion * RARE[:, None, None]
    return series[:, None, None]


def principal(series, count):
    return np.linalg.svd(series.reshape(len(series), -1), full_matrices=False)[0][:, :count]


def test_a_rare_curve_takes_the_place_of_weak_flicker():
    series = series_with(0.3)
    before = principal(series, 4)
    after = with_rare_curves(before, series)
    assert error(before @ (before.conj().T @ RARE), RARE) > 0.5
    assert error(after @ (after.conj().T @ RARE), RARE) < 0.2
    assert error(after.conj().T @ after, np.eye(4)) < 1e-6


@pytest.mark.parametrize(
    ("lesion", "flicker", "count"),
    [(0, 0.03, 2), (0, 0.03, 5), (0.3, 0.03, 1), (0.3, 0.2, 4), (0.3, 0.03, 40)],
)
def test_none_is_replaced_without_need_or_at_a_high_cost(lesion, flicker, count):
    series = series_with(lesion, flicker)
    curves = principal(series, count)
    after = with_rare_curves(curves, series)
    assert error(after @ (after.conj().T @ curves), curves) < 1e-6


def test_a_gated_lesion_keeps_its_curve():
    liver = Liver(size=32, spokes=640, breath=2)
    result = cr.reconstruct(**liver.scan(), spokes_per_frame=40, phases=2, basis="auto:4")
    assert liver.kept(result.image) > 0.6
    first, second = result.basis.reshape(2, 16, 2, 4).transpose(0, 2, 1, 3)
    assert np.array_equal(first[0], second[1])
    assert not first[1].any()
    expanded = np.tensordot(result.basis, result.parts["coefficients"], 1)
    assert error(expanded.reshape(result.image.shape), result.image) < 1e-5


def test_earlier_editions_and_given_bases_run_through_all_bins():
    scan = Liver(size=16, spokes=96).scan() | {"spokes_per_frame": 24, "phases": 2, "method": BRIEF}
    assert cr.reconstruct(**scan, basis="auto:3", edition=2).basis.shape == (8, 3)
    assert cr.reconstruct(**scan, basis=noise(8, 3)).basis.shape == (8, 3)


def test_groups_of_curves_give_the_normal_operator_of_the_whole_basis():
    basis, traj = np.kron(np.eye(3), noise(4, 2)), sampling.golden_spokes(12, 3, (12, 12))
    x, results = noise(6, 12, 12), []
    for groups in (1, 3):
        model = ForwardModel((12, 12, 12), traj, Subspace.of(basis, groups))
        encoding = model.encoding(np.ones(1, bool), None, fastest_on_host(), np.complex128)
        results.append(np.empty_like(x))
        encoding.plan_normal()(x, results[-1])
    assert error(*results) < 1e-6


@pytest.mark.parametrize("path", ["library", pytest.param("tuned", marks=pytest.mark.proof)])
def test_a_gpu_agrees_on_a_gated_series(path):
    scan = Liver(size=16, spokes=96).scan() | {"spokes_per_frame": 24, "phases": 2, "method": BRIEF}
    with emulated_gpus(path=path):
        images = [
            cr.reconstruct(**scan, basis="auto:2", backend=b).image for b in ("cuda", "numpy")
        ]
    assert error(*images) < 2e-3
