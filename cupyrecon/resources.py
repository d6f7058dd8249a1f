"""The cores and memory that this process may use, under CPU affinity and cgroup limits."""

import contextvars
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from cupyrecon.errors import InputError, TooLargeError

T = TypeVar("T")

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup folders and their ancestors, in either cgroup version."""
    for line in _words(CGROUP_MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (CGROUP_ROOT / controllers / folder for folder in (own, *own.parents))


def usable_threads() -> int:
    """CUPYRECON_THREADS if set; otherwise the cores allowed, and no more than OMP_NUM_THREADS."""
    if setting := os.environ.get("CUPYRECON_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"CUPYRECON_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    if (setting := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        limits.append(int(setting))
    for group in _cgroups("cpu"):
        share = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        if len(share) == 2 and share[0].isdecimal():
            limits.append(math.ceil(int(share[0]) / int(share[1])))
    return max(1, min(limits))


def available_memory() -> int:
    """Bytes that this process can still allocate."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for group in _cgroups("memory"):
        cap = _words(group / "memory.max") or _words(group / "memory.limit_in_bytes")
        if cap and cap[0].isdecimal():
            limits.append(int(cap[0]) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - used.vms)
    return max(0, min(limits))


def format_bytes(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return (
                f"{count:.0f} {unit}" if count >= 10 or unit == "bytes" else f"{count:.1f} {unit}"
            )
        count /= 1024
    return f"{count:.1f} TiB"


def require_memory(needed: int, purpose: str) -> None:
    """Refuse, before allocating, what will not fit in the host's memory."""
    if needed > (available := available_memory()):
        raise TooLargeError(
            f"{purpose} needs about {format_bytes(needed)} of memory, and {format_bytes(available)}"
            " is available. Use fewer frames or coils, a smaller matrix, or a larger machine"
        )


def in_threads(work: Callable[[int], T], count: int, threads: int) -> list[T]:
    """[work(0), …, work(count − 1)], on `threads` threads. Ctrl-C drops those not yet begun."""
    if min(count, threads) <= 1:
        return [work(index) for index in range(count)]
    pool, context = ThreadPoolExecutor(threads), contextvars.copy_context()  # NumPy's errstate
    try:
        return list(pool.map(lambda index: context.copy().run(work, index), range(count)))
    finally:
        pool.shutdown(cancel_futures=True)


class PeakMemory:
    """The most resident memory, in bytes, that this process held during a `with` block."""

    def __enter__(self) -> "PeakMemory":
        import psutil

        self._process, self._stop = psutil.Process(), threading.Event()
        self.peak = self.at_start = self._process.memory_info().rss
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()
        return self

    def _watch(self) -> None:
        while not self._stop.wait(0.02):
            self.peak = max(self.peak, self._process.memory_info().rss)

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._watcher.join()
