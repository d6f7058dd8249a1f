"""The server's worker processes, and the queue of scans that wait for one."""

import logging
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cupyrecon.errors import RunError
from cupyrecon.serving.solving import Done, Job
from cupyrecon.workers import (
    DeviceFault,
    FaultRecord,
    gpus_to_share_out,
    no_device_left,
    worker_environments,
)

log = logging.getLogger("cupyrecon")


class _WorkerDiedError(RunError):
    pass


class _Worker:
    """One place in the pool. Its process is replaced when need be."""

    def __init__(self, environment: dict[str, str], backend: str, folder: Path) -> None:
        self._environment, self._backend, self._folder = environment, backend, folder
        self.device, self.is_busy = "", False
        self._start(on_host=False)

    def _start(self, *, on_host: bool) -> None:
        command = [sys.executable, "-P", "-m", "cupyrecon.serving.worker"]
        environment = os.environ | self._environment | {"PYTHONPATH": os.pathsep.join(sys.path)}
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(command, env=environment, start_new_session=True, **pipes)
        self._is_warm = False
        self._send(self._backend, on_host, self._folder)

    def _send(self, *order: Any) -> None:
        assert self._process.stdin
        with suppress(OSError):  # if it has died, `_receive` says so
            self._process.stdin.write(pickle.dumps(order))
            self._process.stdin.flush()

    def _receive(self) -> Any:
        assert self._process.stdout
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, ValueError, pickle.UnpicklingError):
            raise _WorkerDiedError("a worker died, perhaps for lack of memory") from None

    def wait_until_warm(self) -> str | Exception:
        """What it computes on, or what keeps it from that."""
        (self.device, outcome), self._is_warm = self._receive(), True
        return outcome if isinstance(outcome, Exception) else str(outcome)

    def stop(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:  # which closes its pipes, and waits for it
            pass

    def restart(self, *, on_host: bool) -> None:
        self.stop()
        self._start(on_host=on_host)

    def solve(self, job: Job, seconds: float, *, on_host: bool) -> Done:
        if self._process.poll() is not None:  # while it was idle, so no scan is to blame
            self.restart(on_host=on_host)
        is_late = threading.Event()

        def end() -> None:
            is_late.set()
            self._process.kill()

        (timer := threading.Timer(seconds, end)).daemon = True
        try:
            if not self._is_warm:
                self.wait_until_warm()  # what went wrong there goes wrong again below
            timer.start()
            self._send(job, on_host)
            outcome = self._receive()
        except _WorkerDiedError:
            if not is_late.is_set():
                raise
            self.restart(on_host=on_host)
            raise RunError(f"it took over {seconds:g} s, the limit of --solve-seconds") from None
        finally:
            timer.cancel()
        if not isinstance(outcome, Done):
            raise outcome
        return outcome


class Pool:
    """By default it has a worker for each GPU, or else one for all cores."""

    def __init__(self, count: int | None, backend: str, seconds: float, folder: Path) -> None:
        gpus = gpus_to_share_out([backend])
        environments = worker_environments(count or len(gpus) or 1, gpus)
        self._workers = [_Worker(own, backend, folder) for own in environments]
        self._backend, self._seconds, self._faults = backend, seconds, FaultRecord()
        self._changed, self._line = threading.Condition(), deque[object]()
        self._is_closed = False

    def wait_until_warm(self) -> None:
        """A faulty GPU is left for the first scan to find, and to retire."""
        for number, worker in enumerate(self._workers, 1):
            outcome = worker.wait_until_warm()
            if isinstance(outcome, Exception) and not isinstance(outcome, DeviceFault):
                raise outcome
            log.info("worker %d: %s", number, outcome)

    def close(self) -> None:
        self._is_closed = True
        for worker in self._workers:
            worker.stop()

    def _free_worker_for(self, stopped: list[str]) -> tuple[_Worker, bool] | None:
        """And whether it must use the CPU, as no device is left for a scan that `stopped` these."""
        devices = self._faults.devices_for([worker.device for worker in self._workers], stopped)
        if not devices and self._backend != "auto":
            raise no_device_left(self._backend, stopped)
        free = (w for w in self._workers if not w.is_busy and (w.device in devices or not devices))
        return next(((worker, not devices) for worker in free), None)

    @contextmanager
    def _turn(self, stopped: list[str], *, is_retry: bool) -> Iterator[tuple[_Worker, bool]]:
        with self._changed:
            (self._line.appendleft if is_retry else self._line.append)(ticket := object())
            try:
                while not (self._line[0] is ticket and (found := self._free_worker_for(stopped))):
                    self._changed.wait()
            finally:
                self._line.remove(ticket)
                self._changed.notify_all()
            found[0].is_busy = True
        try:
            yield found
        finally:
            with self._changed:
                found[0].is_busy = False
                self._changed.notify_all()

    def solve(self, job: Job) -> Done:
        """Scans take turns in the order that they come. One whose worker dies is tried again."""
        stopped, deaths = list[str](), 0
        while True:
            with self._turn(stopped, is_retry=bool(stopped or deaths)) as (worker, on_host):
                try:
                    return worker.solve(job, self._seconds, on_host=on_host)
                except DeviceFault as fault:
                    with self._changed:
                        self._faults.note(worker.device, str(fault))
                    stopped.append(worker.device)
                except _WorkerDiedError as death:
                    if self._is_closed:
                        raise
                    log.warning("warning: %s. Another takes its place", death)
                    deaths += 1
                is_retired = self._faults.is_retired(worker.device)
                worker.restart(on_host=is_retired)
            if deaths > 1:
                raise RunError("its worker died each time it was tried, perhaps for lack of memory")
