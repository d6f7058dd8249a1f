import functools
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import dft, error, folded_scan, magnitude_error, small_scan, with_noise

COIL_IMAGES, KSPACE = folded_scan()
TRUTH = np.linalg.norm(COIL_IMAGES, axis=1)
QUICK = cr.KtSLR(iterations=40)


def test_fold_over_gets_a_second_set(backend):
    result = cr.reconstruct(KSPACE, method=QUICK, backend=backend)
    assert result.sens.shape == (2, 6, 48, 48)
    assert magnitude_error(result.image, TRUTH) < 0.025
    assert not result.warnings
    first, second = result.parts["set_1"], result.parts["set_2"]
    combined = np.hypot(np.abs(first), np.abs(second)) * np.exp(1j * np.angle(first))
    assert error(result.image, combined) < 1e-5
    assert not second[..., 16:32].any()


@pytest.mark.parametrize(
    "kspace",
    [KSPACE.swapaxes(2, 3), KSPACE[:1], with_noise(dft(COIL_IMAGES[:1]))],
    ids=["along the first axis", "a still image", "fully sampled"],
)
def test_other_scans_that_fold(kspace):
    truth = TRUTH.swapaxes(1, 2) if len(kspace) > 1 else TRUTH[:1]
    result = cr.reconstruct(kspace)
    assert len(result.parts) == 2
    assert magnitude_error(result.image, truth) < 0.03


def test_a_fold_is_found_though_distant_coils_hardly_tell_it_apart():
    coil_images, kspace = folded_scan(distance=3)
    result = cr.reconstruct(kspace, method=QUICK)
    assert len(result.parts) == 2
    assert magnitude_error(result.image, np.linalg.norm(coil_images, axis=1)) < 0.04


def test_one_set_is_not_enough_and_says_so():
    result = cr.reconstruct(KSPACE, method=cr.KtSLR(iterations=40, solver="momentum"), map_sets=1)
    assert magnitude_error(result.image, TRUTH) > 0.04
    (warning,) = result.warnings
    assert "--map-sets 2" in warning


@functools.cache
def estimated_sets():
    return cr.coil_maps(KSPACE)


@pytest.mark.parametrize(
    "method",
    [
        cr.LPlusS(iterations=60),
        cr.KtSLR(solver="admm", iterations=30),
        cr.NonconvexCS(iterations=30),
        cr.NLRCS(iterations=10, group=8, reach=3),
    ],
    ids=lambda method: method.name,
)
def test_every_method_takes_given_sets(method):
    sens = estimated_sets()
    two, one = (cr.reconstruct(KSPACE, sens=s, method=method).image for s in (sens, sens[0]))
    assert magnitude_error(two, TRUTH) < 0.7 * magnitude_error(one, TRUTH)


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_sets_that_are_not_orthogonal_do_not_diverge(pattern):
    truth, scan = small_scan(pattern)
    result = cr.reconstruct(scan.kspace, traj=scan.traj, sens=np.stack([scan.sens] * 3))
    assert error(sum(result.parts.values()), truth) < 0.1


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_more_sets_can_be_asked_for(pattern):
    truth, scan = small_scan(pattern, 6, per_frame=20)
    result = cr.reconstruct(replace(scan, sens=None), map_sets=2)
    assert result.sens.shape == (2, 6, 32, 32)
    assert magnitude_error(result.image, truth) < 0.1
    with pytest.raises(cr.InputError, match="as many coils"):
        cr.reconstruct(scan.kspace[:, :1], traj=scan.traj, shape=(32, 32), map_sets=2)


def test_starting_tuning_and_resuming_with_two_sets(tmp_path):
    whole = cr.reconstruct(KSPACE, method=QUICK)
    stopped = {"method": QUICK, "checkpoint": tmp_path / "run"}
    cr.reconstruct(KSPACE, **stopped, callback=lambda at: at.iteration == 10)
    np.testing.assert_array_equal(cr.reconstruct(KSPACE, **stopped).image, whole.image)
    warm = cr.reconstruct(KSPACE, method=cr.tune(KSPACE, method=QUICK), initial=whole.image)
    assert magnitude_error(warm.image, TRUTH) < 0.025
