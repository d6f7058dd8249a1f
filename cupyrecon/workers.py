"""What the worker processes of a batch and of the server share: a device each, and its faults.

An illegal address or an ECC error leaves a process's GPU context unusable, and only a new process
recovers. So a worker reports a `DeviceFault`, and whoever started it keeps the `FaultRecord`.
"""

import functools
import logging
import socket
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from cupyrecon.backend import fastest_on_host, select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.cuda.device import tells_of_a_fault
from cupyrecon.backend.nvml import visible_gpus, visible_uuids
from cupyrecon.errors import BackendError, RunError
from cupyrecon.resources import usable_threads

log = logging.getLogger("cupyrecon")

HOST_BACKENDS = frozenset({"cpu", "numpy"})
_THREAD_SETTINGS = (
    "CUPYRECON_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_FAULTS_TO_RETIRE = 2
_FAULTS_FOR_A_SCAN = 3  # a scan that has met so many is itself the likely cause


def names_a_gpu(backends: Collection[str]) -> bool:
    """Whether any of them is of the form cuda:N."""
    return any(":" in name for name in backends)


def gpus_to_share_out(backends: Collection[str]) -> list[str]:
    """None if one is named, since cuda:N must keep its meaning."""
    return [] if names_a_gpu(backends) or HOST_BACKENDS.issuperset(backends) else visible_gpus()


def worker_environments(count: int, gpus: list[str]) -> list[dict[str, str]]:
    """The workers take the `gpus` in turn. No core is used twice."""
    cores, environments = usable_threads(), []
    for index in range(count):
        threads = max(1, cores // count + (index < cores % count))
        environment = dict.fromkeys(_THREAD_SETTINGS, str(threads))
        environments.append(
            environment | ({"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {})
        )
    return environments


def device_name() -> str:
    """Of what this worker computes on. Workers that share a GPU give the same name."""
    return f"{','.join(visible_uuids()) or 'the GPU'} on {socket.gethostname()}"


class DeviceFault(RunError):
    """This process can no longer use its GPU."""


@functools.cache
def kept_backend(name: str, *, on_host: bool = False) -> Backend:
    """`on_host` keeps `auto` off the GPU. A GPU that is too faulty to start is not passed over."""
    if name == "auto" and on_host:
        return fastest_on_host()
    try:
        return select_backend("cuda" if name == "auto" and visible_gpus() else name)
    except BackendError as error:
        if visible_gpus() and tells_of_a_fault(error):
            raise DeviceFault(str(error)) from error
        if name != "auto":
            raise
    return select_backend(name)


@contextmanager
def reporting_faults(backend: Backend) -> Iterator[None]:
    """Each library has its own words for a stopped device, so after any error it is asked."""
    try:
        yield
    except Exception as error:
        if cause := backend.fault():
            raise DeviceFault(cause) from error
        raise


@dataclass
class FaultRecord:
    """A device is given a second chance, in a new process. If it fails again it is retired."""

    faults: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def warn(self, finding: str) -> None:
        self.warnings.append(f"warning: {finding}")
        log.warning("%s", self.warnings[-1])

    def note(self, device: str, cause: str) -> None:
        """Once for each process that the device has stopped."""
        self.faults[device] += 1
        if self.faults[device] == _FAULTS_TO_RETIRE:
            self.warn(f"{device} failed again, and is retired: {cause}")
        elif not self.is_retired(device):
            self.warn(f"{device} failed, so its work is tried again in a new process: {cause}")

    def is_retired(self, device: str) -> bool:
        return self.faults[device] >= _FAULTS_TO_RETIRE

    def devices_for(self, working: Collection[str], stopped: Sequence[str]) -> set[str]:
        """Which of the `working` devices should take a scan under which these have `stopped`. It
        goes to another if there is one, in case it is the cause. With none it needs the CPU."""
        usable = {device for device in working if not self.is_retired(device)}
        return set() if len(stopped) >= _FAULTS_FOR_A_SCAN else usable - set(stopped) or usable


def no_device_left(backend: str, stopped: Sequence[str]) -> RunError:
    """For a scan that needs the CPU, when the user has asked for a GPU."""
    is_cause = len(stopped) >= _FAULTS_FOR_A_SCAN
    reason = "a GPU failed each time it was tried" if is_cause else "every GPU has failed"
    return RunError(f"{reason}. With --backend auto instead of {backend}, the CPU takes over")
