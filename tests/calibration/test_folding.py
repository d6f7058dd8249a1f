"""A body that ends at the edge of the field of view, and one that crosses it by a pixel."""

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.sampling import random_lines
from tests.helpers import dft, loop_coils, magnitude_error, with_noise
from tests.motion.bodies import depths_of, series_of


def scan_at_the_edge(beyond):
    """Its bright rim ends this many pixels outside. Returns the truth and k-space."""
    rows, columns = np.ogrid[:64, : 64 + beyond]
    rim = 3 * (columns > 60) * np.exp(-(((rows - 32) / 10) ** 2))
    body = series_of(depths_of(16, 2), (64, 64 + beyond)) + rim + 0.4 * (np.abs(rows - 32) < 24)
    maps = loop_coils(6, (64, 66), 1.3, 0.6)[..., : 64 + beyond]
    wide = body[:, None] * maps
    images = wide[..., :64].copy()
    images[..., :beyond] += wide[..., 64:]
    mask = random_lines(16, 16, (64, 64), np.random.default_rng(0))[:, None]
    return np.linalg.norm(images, axis=1), with_noise(dft(images), 0.005) * mask


@pytest.mark.parametrize(("beyond", "sets"), [(0, 1), (1, 2)])
def test_only_a_fold_gets_a_second_set_and_the_maps_fit_either(beyond, sets):
    truth, kspace = scan_at_the_edge(beyond)
    today, earlier = (cr.reconstruct(kspace, sens=cr.coil_maps(kspace, edition=n)) for n in (3, 2))
    assert today.sens.size == sets * kspace[0].size
    assert magnitude_error(today.image, truth) < 0.3 * magnitude_error(earlier.image, truth)
