"""The Dask cluster: a local one that listens on loopback only, or one that is already running."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cupyrecon.backend.nvml import visible_gpus
from cupyrecon.errors import InputError
from cupyrecon.resources import usable_threads

_LOOPBACK = "127.0.0.1"
_THREAD_SETTINGS = (
    "CUPYRECON_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_LOCAL_CONFIG = {
    "distributed.scheduler.allowed-failures": 0,  # the dispatcher retries, one step at a time
    "distributed.scheduler.http.routes": [],  # without a dashboard, Dask would still serve these
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.diagnostics.nvml": False,
    # Dask's setting returns each freed array to the system, to be faulted in again next iteration.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


def worker_environments(workers: int | None, backends: set[str]) -> list[dict[str, str]]:
    """One worker for each visible GPU; otherwise for each core. No core is used twice."""
    one_named = any(":" in name for name in backends)  # cuda:N must keep its meaning
    gpus = visible_gpus() if backends & {"auto", "cuda"} and not one_named else []
    cores = usable_threads()
    count = workers or len(gpus) or (1 if one_named else cores)
    environments = []
    for index in range(count):
        threads = max(1, cores // count + (index < cores % count))
        environment = dict.fromkeys(_THREAD_SETTINGS, str(threads))
        environments.append(
            environment | ({"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {})
        )
    return environments


def worker_threads(backends: set[str]) -> int:
    """While one thread of a GPU's worker solves, another reads and writes."""
    return 2 if backends - {"cpu", "numpy"} and visible_gpus() else 1


@contextmanager
def local_cluster(
    environments: list[dict[str, str]], dashboard: str | None, threads: int = 1
) -> Iterator[Any]:
    """A client of a new cluster."""
    import dask
    from distributed import Client, Nanny, Scheduler, SpecCluster

    with ExitStack() as stack:
        config = {
            key: value for key, value in _LOCAL_CONFIG.items() if not (dashboard and "http" in key)
        }
        stack.enter_context(dask.config.set(config))
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="cupyrecon-", ignore_cleanup_errors=True)
        )
        serving = {"dashboard": bool(dashboard), "dashboard_address": dashboard or f"{_LOOPBACK}:0"}
        scheduler = {"cls": Scheduler, "options": {"host": _LOOPBACK, "port": 0, **serving}}
        # Memory is rationed by the estimates, so Dask's own limit, which kills workers, is off.
        shared = {"host": _LOOPBACK, "memory_limit": 0, "local_directory": scratch}
        shared |= {"dashboard_address": f"{_LOOPBACK}:0", "silence_logs": logging.CRITICAL}
        workers = {
            i: {"cls": Nanny, "options": {**shared, "env": env, "nthreads": threads}}
            for i, env in enumerate(environments)
        }
        cluster = stack.enter_context(
            SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL)
        )
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def existing_cluster(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`. Certificates come from Dask's own configuration."""
    from distributed import Client

    try:
        client = Client(address, set_as_default=False)
    except (
        Exception
    ) as error:  # a refusal, a timeout, a bad address and bad certificates all differ
        raise InputError(f"cannot join the Dask scheduler at {address}: {error}") from error
    with client:
        yield client
