import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import small_scan

SERIES = small_scan(size=32, frames=2)[0]
K = np.arange(32) - 16


def warnings_with(mask):
    kspace = cr.Encoding(SERIES.shape, mask=mask)(SERIES)
    return cr.reconstruct(kspace, mask=mask, method=cr.KtSLR(iterations=4)).warnings


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (K >= 0, "0 sample(s) past its centre along axis 1"),
        (K[:, None] <= 2, "2 sample(s) past its centre along axis 0"),
    ],
)
def test_half_of_kspace_is_warned_of(mask, words):
    (line,) = warnings_with(np.broadcast_to(mask, SERIES.shape))
    assert words in line


@pytest.mark.parametrize("mask", [K >= -4, (K >= -2) & (K < 4)], ids=["5/8", "6/8 of 8 lines"])
def test_ordinary_partial_fourier_is_not(mask):
    assert warnings_with(np.broadcast_to(mask, SERIES.shape)) == ()
