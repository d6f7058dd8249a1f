"""`solve` with an `Encoding`."""

import pickle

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


def test_the_result_shares_no_memory_with_the_encoding():
    encoding = cr.Encoding(**arguments_for("grid coils basis"), precision="double")
    x = noise(*encoding.image_shape)
    result = cr.solve(encoding, data := encoding(x), method=cr.KtSLR(iterations=1))
    result.sens[...] = result.basis[...] = 0
    assert error(pickle.loads(pickle.dumps(encoding))(x), data) < 1e-12


@pytest.mark.proof
def test_on_a_gpu_with_maps_from_there(machine):
    truth, scan = small_scan(size=16, frames=4, per_frame=8)
    weights, method = np.linspace(1, 2, 16), cr.KtSLR(iterations=3, noise=0.01)

    def image_of(kspace):
        encoding = cr.Encoding(truth.shape, scan.mask, sens=cr.coil_maps(kspace), weights=weights)
        data = encoding(encoding.adjoint(kspace))
        return cr.solve(encoding, data, method=method, initial=encoding.adjoint(data)).image

    assert error(image_of(machine.upload(scan.kspace)).get(), image_of(scan.kspace)) < 1e-2


def test_shapes_that_disagree_are_named():
    encoding = cr.Encoding((3, 7, 6))
    with pytest.raises(cr.InputError, match=r"\(3, 7, 6\), but the Encoding gives \(3, 1, 7, 6\)"):
        cr.solve(encoding, np.ones((3, 7, 6)))
    with pytest.raises(cr.InputError, match=r"shape is \(3, 42\), but the Encoding takes"):
        cr.solve(encoding, np.ones((3, 1, 7, 6)), shape=(3, 42))
