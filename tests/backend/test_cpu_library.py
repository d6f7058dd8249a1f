"""Helper threads stay awake between launches, and are shared by all callers."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cupyrecon.backend import CpuBackend
from tests.helpers import noise


def test_a_launch_is_whole_when_it_returns_however_many_callers_there_are():
    backend, x = CpuBackend(3), noise(400_000, dtype=np.complex64)

    def launch(number):
        previous = np.zeros_like(x)
        time.sleep(0.002 * (number % 3))  # so that helpers are met both awake and asleep
        backend.extrapolate(x, previous, 1.0)
        return np.array_equal(previous, 2 * x)

    with ThreadPoolExecutor(3) as callers:
        assert all(callers.map(launch, range(90)))
