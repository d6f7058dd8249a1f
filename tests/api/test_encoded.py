"""`solve` with an `Encoding`."""

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error, noise, small_scan
from tests.toolbox.cases import arguments_for

LEAST_SQUARES = cr.KtSLR(rank_weight=0, tv_weight=0, iterations=400, tolerance=0, noise=0)


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_it_is_as_good_as_reconstruct(pattern):
    truth, scan = small_scan(pattern)
    encoding = cr.Encoding(truth.shape, scan.mask, scan.traj, 3 * scan.sens)
    result = cr.solve(encoding, 3 * scan.kspace)
    assert error(result.image, truth) < 1.1 * error(cr.reconstruct(scan).image, truth)
    assert not result.warnings


@pytest.mark.parametrize("sampling", ["grid", "off"])
def test_the_image_is_the_encodings_own_unknown(sampling):
    arguments = arguments_for(f"{sampling} coils sets complex-basis weights")
    maps = noise(3, 12, 7, 6)
    maps[2] = 0  # a set that the engine leaves out
    encoding = cr.Encoding(**arguments | {"sens": maps, "mask": None}, precision="double")
    x = noise(*encoding.image_shape, seed=1)
    x[2] = 0
    result = cr.solve(encoding, encoding(x), method=LEAST_SQUARES)
    assert result.image.dtype == complex
    assert error(result.image, x) < 1e-2
    seen, one_step = [], LEAST_SQUARES.as_params() | {"iterations": 1}
    cr.solve(
        encoding, encoding(x), method=one_step, initial=x, callback=lambda p: seen.append(p.image)
    )
    assert error(seen[0], x) < 1e-8


def test_shapes_that_disagree_are_named():
    encoding = cr.Encoding((3, 7, 6))
    with pytest.raises(cr.InputError, match=r"\(3, 7, 6\), but the Encoding gives \(3, 1, 7, 6\)"):
        cr.solve(encoding, np.ones((3, 7, 6)))
    with pytest.raises(cr.InputError, match=r"shape is \(3, 42\), but the Encoding takes"):
        cr.solve(encoding, np.ones((3, 1, 7, 6)), shape=(3, 42))
