"""Every backend, and both of a GPU's paths."""

import pytest

from tests.conftest import GPUS, HOSTS, backend_of

LIBRARY = [
    pytest.param("library", marks=pytest.mark.proof),
    pytest.param("cuda library", marks=pytest.mark.gpu),
]
backend = pytest.fixture(
    backend_of, params=[*HOSTS, "avx2", "cpu", *GPUS, *LIBRARY], name="backend"
)
