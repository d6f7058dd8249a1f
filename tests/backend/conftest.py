"""Single steps are quick, so here `make test` runs them on both of a GPU's paths."""

import pytest

from tests.conftest import HOSTS, backend_of

PATHS = ["emulated", "library"]
PATHS += [pytest.param(name, marks=pytest.mark.gpu) for name in ("cuda", "cuda library")]
backend = pytest.fixture(backend_of, params=[*HOSTS, "avx2", "cpu", *PATHS], name="backend")
accelerated = pytest.fixture(backend_of, params=["avx2", "cpu", *PATHS], name="accelerated")
gpu_path = pytest.fixture(backend_of, params=PATHS, name="gpu_path")
