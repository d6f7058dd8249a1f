import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.padding import zero_padding
from cupyrecon.mri.phantoms import shepp_logan
from tests.helpers import dft, error, loop_coils, with_noise

LINES = np.arange(64) - 32


@pytest.mark.parametrize(
    ("taken", "padding"),
    [
        (np.abs(LINES) <= 20, np.abs(LINES) > 20),
        ((np.abs(LINES) <= 21) & (LINES % 3 == 0), np.abs(LINES) > 21),
        ((LINES >= -8) & (LINES <= 20), np.abs(LINES) > 20),
        (LINES >= -8, False),
        (LINES % 7 == 0, False),
    ],
    ids=["padded", "and undersampled", "and partial", "partial Fourier", "undersampled"],
)
def test_what_counts_as_padding(taken, padding):
    mask = np.broadcast_to(taken, (2, 10, 64))
    for axes in ((0, 1, 2), (0, 2, 1)):
        found = np.broadcast_to(zero_padding(mask.transpose(axes)).transpose(axes), mask.shape)
        np.testing.assert_array_equal(found, np.broadcast_to(padding, mask.shape))


@pytest.mark.parametrize("mask", [None, np.ones(64)], ids=["no mask", "a mask that marks it"])
def test_padding_stays_empty_and_partial_fourier_is_filled(mask):
    maps = loop_coils(4, (64, 64), 1.6, 0.8)
    full = dft(shepp_logan(64)[None, None] * maps)
    kspace = with_noise(full) * ((LINES >= -10) & (LINES <= 20))
    image = cr.reconstruct(kspace, mask=mask, sens=maps).image
    found = dft(image[:, None] * maps)
    padding, missing = np.abs(LINES) > 22, (LINES < -10) & (LINES > -19)
    assert np.linalg.norm(found[..., padding]) < 0.1 * np.linalg.norm(full[..., padding])
    assert error(found[..., missing], full[..., missing]) < 0.7
