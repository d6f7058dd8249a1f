import numpy as np
import pytest

from cupyrecon.backend import NumpyBackend
from cupyrecon.solvers.phase import SmoothPhase, Turning

TIME, ROWS, COLUMNS = np.ogrid[:6, :40, :40]
BODY = np.hypot(ROWS - 20, COLUMNS - 20) < 16


def test_taking_the_phase_off_leaves_a_real_series(backend):
    phase = np.exp(1j * (TIME * (2 + ROWS / 30) + COLUMNS / 4))
    series = backend.to_device((BODY * (1 + TIME) * phase).astype(np.complex64))
    found = backend.to_host(SmoothPhase(backend, series)(series))
    np.testing.assert_allclose(abs(found), 1, atol=1e-4)
    inside = np.hypot(ROWS - 20, COLUMNS - 20)[0] < 10
    assert abs(np.angle(found / phase))[:, inside].max() < 0.05


def test_an_empty_series_has_a_phase_of_one():
    zeros = np.zeros((3, 8, 8), np.complex64)
    np.testing.assert_allclose(SmoothPhase(NumpyBackend(), zeros)(zeros), 1, atol=1e-6)


def test_turning_is_the_step_in_radians():
    turning = Turning.of(BODY * np.exp(1j * (0.3 * TIME + 0.1 * COLUMNS)), NumpyBackend())
    assert (turning.in_time, turning.in_space) == pytest.approx((0.3, 0.1), abs=0.005)
