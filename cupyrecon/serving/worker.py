"""A worker process of the server. Jobs come pickled on its input, and outcomes go to its output."""

import gc
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from cupyrecon.atomic import reason_for
from cupyrecon.backend import complex_dtype
from cupyrecon.backend.host import trim_heap
from cupyrecon.errors import CupyreconError, RunError
from cupyrecon.serving.solving import Done, Job, UnforeseenError, solve
from cupyrecon.serving.warming import warm_up
from cupyrecon.workers import device_name, kept_backend, reporting_faults


def _as_our_error(error: Exception) -> CupyreconError:
    """The server can unpickle these, whatever library failed."""
    if isinstance(error, CupyreconError):
        return error
    if isinstance(error, MemoryError):
        return RunError("out of memory")
    if isinstance(error, OSError):
        return RunError(f"the server cannot write its reply: {reason_for(error)}")
    # A fault of ours. The log gets its place, but not its message, which may quote the scan.
    print(*traceback.format_tb(error.__traceback__), type(error).__name__, sep="", file=sys.stderr)
    return UnforeseenError(f"{type(error).__name__}: {error}")


def _outcome(work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except Exception as error:
        return _as_our_error(error)


def _start(name: str, on_host: bool, folder: Path) -> str:
    backend = kept_backend(name, on_host=on_host)
    with reporting_faults(backend):
        backend.compile_ahead(complex_dtype("single"))
        warm_up(backend, folder)
    gc.freeze()  # modules are no garbage, and looking through them would delay a scan
    return backend.describe()


def _solve(job: Job, on_host: bool) -> Done:
    backend = kept_backend(job.request.settings.running.backend, on_host=on_host)
    with reporting_faults(backend):
        return solve(job, backend)


def _take_orders(orders: queue.SimpleQueue[Any]) -> None:
    """The input ends when the server does, however that happens. Then no one waits for a reply."""
    try:
        while True:
            orders.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def main() -> None:
    for stop in (signal.SIGTERM, signal.SIGINT):  # they reach the whole group; the server decides
        signal.signal(stop, signal.SIG_IGN)
    replies: BinaryIO = os.fdopen(os.dup(sys.stdout.fileno()), "wb", buffering=0)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints is no reply
    orders: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_take_orders, args=(orders,), daemon=True).start()
    pickle.dump((device_name(), _outcome(_start, *orders.get())), replies)
    while True:
        pickle.dump(_outcome(_solve, *orders.get()), replies)
        gc.collect()  # between scans, where it delays none
        trim_heap()


if __name__ == "__main__":
    main()
