import shutil

import pytest
from hypothesis import HealthCheck, settings

from cupyrecon.backend import CpuBackend, select_backend
from cupyrecon.backend.cpu_library import best_instructions
from cupyrecon.bench.data import MissingDataError, data_file
from cupyrecon.cli import main
from cupyrecon.errors import BackendError
from tests.emulated import emulated_gpus

pytest.register_assert_rewrite("tests.io.scans", "tests.gating.bodies")
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def machine():
    """One emulated GPU."""
    if not shutil.which("c++"):
        pytest.skip("the emulated GPU needs a C++ compiler")
    with emulated_gpus() as emulated:
        yield emulated


def backend_of(request):
    if request.param in ("emulated", "library"):
        request.getfixturevalue("machine")
    try:
        if request.param == "baseline":
            chosen = CpuBackend(3, "baseline")
        elif request.param == "avx2":
            if best_instructions() != "avx512":
                pytest.skip("AVX2 is missing here, or is what the cpu backend uses")
            chosen = CpuBackend(2, "avx2")
        elif request.param in ("library", "cuda library"):
            chosen = select_backend("cuda").on_path("library")
        elif request.param in ("emulated", "cuda"):
            chosen = select_backend("cuda").on_path("tuned")
        else:
            chosen = select_backend(request.param)
    except BackendError as error:
        if not request.param.startswith("cuda"):
            raise
        pytest.skip(f"no usable GPU: {error}")
    with chosen.active():
        yield chosen


HOSTS = ["numpy", "baseline"]
GPUS = [
    pytest.param("emulated", marks=pytest.mark.proof),
    pytest.param("cuda", marks=pytest.mark.gpu),
]
backend = pytest.fixture(backend_of, params=[*HOSTS, "cpu", *GPUS], name="backend")
accelerated = pytest.fixture(backend_of, params=["cpu", *GPUS], name="accelerated")


@pytest.fixture
def worker_in_process(monkeypatch):
    """A batch's one worker is a thread, which starts far sooner. tests/batching has real ones."""
    import distributed

    class InProcess(distributed.Worker):
        def __init__(self, *arguments, env, **keywords):
            super().__init__(*arguments, **keywords)

    monkeypatch.setattr(distributed, "Nanny", InProcess)
    monkeypatch.setenv("CUPYRECON_THREADS", "1")  # and so one worker


@pytest.fixture
def public_data():
    def find(name):
        try:
            return data_file(name).resolve()
        except MissingDataError as error:
            pytest.skip(str(error))

    return find


@pytest.fixture
def command(capsys):
    """Runs the command in this process, expecting `status`. Returns all that it printed."""

    def run(*arguments, status=0):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run
