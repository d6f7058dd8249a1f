"""The Dask cluster: a local one that listens on loopback only, or one that is already running."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cupyrecon.backend.nvml import visible_gpus
from cupyrecon.errors import InputError
from cupyrecon.overlap import SHARERS
from cupyrecon.resources import usable_threads
from cupyrecon.workers import HOST_BACKENDS, gpus_to_share_out, names_a_gpu, worker_environments

_LOOPBACK = "127.0.0.1"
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


def local_environments(workers: int | None, backends: set[str]) -> list[dict[str, str]]:
    """By default one worker for each visible GPU; otherwise for each core."""
    gpus = gpus_to_share_out(backends)
    count = workers or len(gpus) or (1 if names_a_gpu(backends) else usable_threads())
    return worker_environments(count, gpus)


def worker_threads(backends: set[str]) -> int:
    """While some threads of a GPU's worker solve, others read and write."""
    return SHARERS + 1 if backends - HOST_BACKENDS and visible_gpus() else 1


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
    from distributed.utils import silence_logging_cmgr

    try:
        client = Client(address, set_as_default=False)
    except Exception as error:  # a refusal, a timeout and bad certificates all differ
        raise InputError(f"cannot join the Dask scheduler at {address}: {error}") from error
    # If the scheduler is lost, the batch says so. Dask would add tracebacks.
    with silence_logging_cmgr(logging.CRITICAL), client:
        yield client
