import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.terms import Differences
from cupyrecon.operators.transforms import Gradient, Identity, Sandwich, TemporalFourier, Wavelet
from tests.helpers import error, noise


@given(shape=st.lists(st.integers(1, 13), min_size=2, max_size=4))
@pytest.mark.parametrize("kind", [Identity, TemporalFourier, Wavelet, Gradient])
def test_adjoints_on_any_size(backend, kind, shape):
    transform = Gradient(backend, Differences(0.6)) if kind is Gradient else kind(backend)
    x = noise(*shape)
    field = backend.to_host(transform.forward(backend.to_device(x)))
    other = noise(*field.shape, seed=1)
    back = backend.to_host(transform.adjoint(backend.to_device(other.copy())))
    assert np.vdot(back, x) == pytest.approx(np.vdot(other, field))
    if transform.unitary:
        assert error(backend.to_host(transform.adjoint(backend.to_device(field))), x) < 1e-13


def test_the_wavelet_has_two_vanishing_moments():
    ramp = (3 + np.arange(32.0) + 0j)[None]
    details = Wavelet(NumpyBackend(), levels=1).forward(ramp)[0, 0, 1::2]
    assert np.count_nonzero(np.abs(details) > 1e-12) == 1  # where the ramp wraps around


def test_sandwich(backend):
    x, rows, columns = noise(3, 2, 2), noise(4, 5, seed=1), noise(3, 2, seed=2)
    transform = Sandwich(backend, [(backend.to_device(rows), backend.to_device(columns))], x.shape)
    field = backend.to_host(transform.forward(backend.to_device(x)))
    assert error(field[0].T, rows.conj().T @ x.reshape(3, 4).T @ columns) < 1e-14
    other = noise(*field.shape, seed=3)
    assert np.vdot(
        backend.to_host(transform.adjoint(backend.to_device(other))), x
    ) == pytest.approx(np.vdot(other, field))
