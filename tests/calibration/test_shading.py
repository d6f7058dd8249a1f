"""--even-intensity."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from benchmarks.shading import COILS, shading_of
from cupyrecon.api.evened import with_even_intensity
from cupyrecon.calibration.shading import evening_factor
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.simulation import ring_of_coils
from tests.helpers import dft, error, noise

TRUTH = np.abs(perfusion_phantom(64, 4))
BODY = TRUTH.mean(axis=0) > 0.15 * TRUTH.max()


def span(field, body=BODY):
    return np.divide(*np.quantile(field[body], [0.95, 0.05]))


def test_the_shading_goes_and_the_curves_stay(command, tmp_path):
    shading = shading_of(COILS["one"], (64, 64))
    kspace = dft(TRUTH[:, None] * shading * ring_of_coils(3, (64, 64))).astype(np.complex64)
    given = {"sens": ring_of_coils(3, (64, 64)), "method": cr.LPlusS(iterations=3)}
    plain, even = (cr.reconstruct(kspace, even_intensity=asked, **given) for asked in (False, True))
    factors = np.abs(even.image)[:, BODY] / np.abs(plain.image)[:, BODY]
    np.testing.assert_allclose(factors, np.broadcast_to(factors[0], factors.shape), rtol=1e-5)
    assert span(factors[0] * shading[BODY], ...) < 1.2 < 3 < span(shading)
    assert error(even.parts["low_rank"] + even.parts["sparse"], even.image) < 1e-5
    assert error(even.sens * even.image[0], plain.sens * plain.image[0]) < 1e-5
    np.savez(tmp_path / "k.npz", kspace=kspace, sens=given["sens"])
    flags = ("--even-intensity", "--method", "lpluss", "--iterations", 3)
    command("recon", tmp_path / "k.npz", tmp_path / "x.npy", *flags)
    assert error(np.load(tmp_path / "x.npy"), even.image) < 1e-5


def test_an_image_is_evened_on_its_own_device(accelerated):
    truth = TRUTH[:2, ::2, ::2] * shading_of(COILS["one"], (32, 32))
    kspace = accelerated.to_device(dft(truth[:, None]).astype(np.complex64))
    result = cr.reconstruct(kspace, method=cr.LPlusS(iterations=1), backend=accelerated)
    (even,), plain = with_even_intensity([result]), accelerated.to_host(result.image)
    assert isinstance(even.image, accelerated.xp.ndarray)
    expected = plain * evening_factor(np.abs(plain).mean(axis=0))
    assert error(accelerated.to_host(even.image), expected) < 1e-6 < 0.1 < error(plain, expected)


def test_an_even_image_changes_little():
    assert span(evening_factor(np.abs(TRUTH.mean(axis=0) + 0.005 * noise(64, 64)))) < 1.2


def test_a_volume_is_evened_across_its_slices():
    fading = np.geomspace(1, 3, 12) * np.ones((64, 64, 1))
    factor = evening_factor(TRUTH.mean(axis=0)[..., None] * fading)
    assert span(factor * fading) < 1.1


@pytest.mark.parametrize("image", [np.zeros((32, 32)), np.eye(32), np.ones((2, 3))])
def test_an_image_with_no_body_keeps_its_values(image):
    np.testing.assert_array_equal(evening_factor(image), 1)


def test_a_stacks_slices_and_echoes_share_one_factor():
    plain = cr.reconstruct(dft(TRUTH[:1, None]), method=cr.KtSLR(iterations=1))
    results = [
        replace(
            plain,
            image=TRUTH * 1.2**z / (1 + e),
            placement=Placement(index={"slice": z, "echo": e}, stack=(2, 6)),
        )
        for e, z in np.ndindex(2, 6)
    ]
    means = np.reshape([own.image[:, BODY].mean() for own in with_even_intensity(results)], (2, 6))
    np.testing.assert_allclose(means[0], 2 * means[1], rtol=1e-5)
    assert means[0].max() < 1.1 * means[0].min()
