"""Timing work on any backend, with what NVML says of a GPU meanwhile."""

import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cupyrecon.backend.base import Backend
from cupyrecon.backend.cuda import CudaBackend

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Timing:
    median: float  # seconds
    least: float
    most: float
    repeats: int

    @classmethod
    def of(cls, seconds: list[float]) -> "Timing":
        return cls(statistics.median(seconds), min(seconds), max(seconds), len(seconds))


def seconds_for(call: Callable[[], object], backend: Backend) -> float:
    """A GPU runs behind its host, so the clock starts and stops with both idle."""
    backend.synchronise()
    began = time.perf_counter()
    call()
    backend.synchronise()
    return time.perf_counter() - began


@contextmanager
def gpu_usage(backend: Backend) -> Iterator[dict[str, float]]:
    """Afterwards holds those of peak memory, mean utilisation and energy that NVML gives."""
    usage: dict[str, float] = {}
    if not isinstance(backend, CudaBackend):
        yield usage
        return
    readings, stop = [backend.reading()], threading.Event()

    def poll() -> None:
        while not stop.wait(_POLL_SECONDS):
            readings.append(backend.reading())

    (poller := threading.Thread(target=poll, daemon=True)).start()
    try:
        yield usage
    finally:
        stop.set()
        poller.join()
    readings.append(backend.reading())
    if used := [r.used_bytes for r in readings if r.used_bytes is not None]:
        usage["peak_bytes"] = max(used)
    if busy := [r.utilisation_percent for r in readings[1:] if r.utilisation_percent is not None]:
        usage["utilisation_percent"] = statistics.mean(busy)
    if (first := readings[0].energy_joules) is not None and (
        last := readings[-1].energy_joules
    ) is not None:
        usage["joules"] = last - first
