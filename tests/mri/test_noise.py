import numpy as np
import pytest

from cupyrecon.mri.noise import noise_and_detail
from tests.helpers import prepared, small_scan


@pytest.mark.parametrize("level", [0.01, 0.1])
@pytest.mark.parametrize(("pattern", "count"), [("lines", 8), ("radial", 1), ("golden", 4)])
def test_noise_level(pattern, count, level):
    truth, scan = small_scan(pattern, count, 64, 20, 16, level)
    scan = prepared(scan)
    assert noise_and_detail(scan)[0] / scan.gain == pytest.approx(
        level * np.sqrt(np.mean(truth**2)), rel=0.25
    )
