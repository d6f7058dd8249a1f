"""The heavy ball takes long steps, close to the limit of stability."""

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.solvers.momentum import HEAVY_BALL, NESTEROV
from tests.helpers import dft, error, small_scan


@pytest.mark.parametrize("inertia", [NESTEROV, HEAVY_BALL])
def test_no_eigenvalue_grows_and_the_largest_do_not_ring(inertia):
    def decay(eigenvalue):
        momentum, pull = inertia.most, inertia.step * eigenvalue
        lead = inertia.foresight * momentum
        roots = np.roots([1, pull * (1 + lead) - 1 - momentum, momentum - pull * lead])
        return np.abs(roots).max()

    assert max(map(decay, np.linspace(1e-3, 1, 200))) < 1
    assert decay(0.9) < 0.8


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_the_heavy_ball_gets_further_in_as_many_iterations(pattern):
    truth, scan = small_scan(pattern, 4, 64, 16, 8, 0.003)
    heavy = cr.reconstruct(scan, method=cr.KtSLR(solver="heavy-ball"))
    light = cr.reconstruct(scan, method=cr.KtSLR(solver="momentum", iterations=len(heavy.history)))
    assert error(heavy.image, truth) < 0.97 * error(light.image, truth)


@pytest.mark.parametrize("iterations", [None, 30, 8])
def test_a_fully_sampled_series_comes_back_as_it_is(iterations):
    truth = small_scan(size=48)[0]
    result = cr.reconstruct(dft(truth)[:, None], method=cr.KtSLR(noise=0, iterations=iterations))
    assert error(result.image, truth) < 5e-3


def test_a_series_starts_from_one_image_that_fits_all_its_frames():
    truth = np.repeat(small_scan()[0][4:5], 8, axis=0)
    mask = (np.arange(32) % 4 == np.arange(8)[:, None] % 4)[:, None]  # each frame folds four times
    first = []
    cr.reconstruct(
        (dft(truth) * mask)[:, None],
        mask=mask,
        method=cr.KtSLR(noise=0, continuation=1),
        callback=lambda at: first.append(at.image) or True,
    )
    assert error(first[0], truth) < 0.01
