"""Spots that stand out of the misfit are fitted again, and noise is not."""

import numpy as np
import pytest

from cupyrecon.backend import fastest_on_host, select_backend
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.problem import pose
from cupyrecon.mri.refit import with_spots_refitted
from tests.emulated import emulated_gpus
from tests.helpers import dft, error, loop_coils, noise, prepared

BASIS = np.linalg.qr(np.vander(np.linspace(0, 1, 12), 3, increasing=True))[0]
X, Y = np.mgrid[-24:24, -24:24]
SPOT = np.hypot(X - 5, Y + 7) < 2
PLAIN = np.array([4, 1, 0])[:, None, None] * (np.hypot(X, Y) < 20) + 0j
MARKED = PLAIN + np.array([0, 0, 0.5])[:, None, None] * SPOT


def refitted(truth, backend, maps):
    """The coefficients after a solver that found only `PLAIN`."""
    mask = np.random.default_rng(0).random((12, 1, 1, 48)) < 0.6
    kspace = dft(np.tensordot(BASIS, truth, 1)[:, None] * maps)
    scan = Acquisition((kspace + 0.02 * noise(*kspace.shape)) * mask, sens=maps, basis=BASIS)
    posed = pose(prepared(scan, backend), backend, np.complex64)
    x = posed.from_sets(backend.to_device(PLAIN[:, None], np.complex64))
    return backend.to_host(posed.to_image(with_spots_refitted(x, posed.problem, posed.encoding)))


MAPS = loop_coils(3, (48, 48)) / np.linalg.norm(loop_coils(3, (48, 48)), axis=0)


@pytest.mark.parametrize("maps", [MAPS, MAPS * (np.hypot(X, Y) < 17)], ids=["whole", "cropped"])
def test_an_erased_spot_comes_back_and_the_rest_stays(maps):
    found = refitted(MARKED, fastest_on_host(), maps)
    assert found[2, SPOT].mean().real == pytest.approx(0.5, abs=0.05)
    far = (np.hypot(X - 5, Y + 7) > 12) & (np.hypot(X, Y) < 16)
    assert error(found[:, far], PLAIN[:, far]) < 0.002


def test_noise_is_not_put_back():
    assert np.abs(refitted(PLAIN, fastest_on_host(), MAPS) - PLAIN).mean() < 0.001


@pytest.mark.parametrize("path", ["library", pytest.param("tuned", marks=pytest.mark.proof)])
def test_a_gpu_agrees(path):
    with emulated_gpus(path=path), (gpu := select_backend("cuda")).active():
        found = refitted(MARKED, gpu, MAPS)
    assert error(found - PLAIN, refitted(MARKED, fastest_on_host(), MAPS) - PLAIN) < 1e-2
