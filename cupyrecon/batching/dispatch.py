"""Handing a batch's steps to Dask: survey a scan, solve each part, assemble the output."""

import logging
import queue
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from cupyrecon.atomic import describe_os_error
from cupyrecon.batching import tasks
from cupyrecon.batching.plan import Entry
from cupyrecon.batching.roster import Roster, Worker
from cupyrecon.errors import CupyreconError, RunError
from cupyrecon.workers import HOST_BACKENDS, DeviceFault, FaultRecord, no_device_left

log = logging.getLogger("cupyrecon")

# Called with a scan's record, or else with why it failed.
Finished = Callable[[Entry, dict[str, Any] | None, str | None], None]

RETRIES = 2
_LOOK_SECONDS = 0.25  # between looks for workers that have joined or left
_FETCH_SECONDS = 10
_LARGE_STEPS = 3  # for a GPU's worker: one is read, one solved and one written
_SOLVING = (tasks.solve_part, tasks.solve_whole)


@dataclass(eq=False)
class _Step:
    task: Callable[..., Any]
    entry: Entry
    arguments: tuple[Any, ...]  # those after the entry
    needs: int  # bytes
    deaths: int = 0  # of workers that held it
    stopped: list[str] = field(default_factory=list)  # the devices that failed under it

    @property
    def is_suspect(self) -> bool:
        return bool(self.deaths or self.stopped)

    @property
    def is_large(self) -> bool:
        return self.task in _SOLVING and self.needs > tasks.SMALL_BYTES


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError):
        return describe_os_error(error)
    return str(error) if isinstance(error, CupyreconError) else f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class Machine:
    """What local workers share."""

    memory: int
    cores: int


class Dispatcher:
    """Gives each step to a worker, and holds back what would not fit in the `machine`'s memory.

    A dying worker or device takes all that it holds with it. Those steps are tried again with a
    worker to themselves, and after a death with the whole `machine`, as memory may have run out.
    """

    def __init__(
        self,
        client: Any,
        roster: Roster,
        faults: FaultRecord,
        finished: Finished,
        machine: Machine | None,
        *,
        overwrite: bool,
    ) -> None:
        self.client, self.roster, self.faults = client, roster, faults
        self.finished, self.machine, self.overwrite = finished, machine, overwrite
        self.unopened: deque[Entry] = deque()
        self.ready: deque[_Step] = deque()
        self.running: dict[Any, tuple[_Step, Worker]] = {}  # by their futures
        self.ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.surveys: dict[Entry, tasks.Survey] = {}
        self.opened_by: dict[Entry, Worker] = {}
        self.failed: set[Entry] = set()

    # Placing steps

    def _held_by(self, worker: Worker) -> list[_Step]:
        return [step for step, holder in self.running.values() if holder is worker]

    def _machine_has_room(self, step: _Step) -> bool:
        steps = [step, *(own for own, _ in self.running.values())]
        if self.machine is None or len(steps) == 1:
            return True
        fits = sum(own.needs for own in steps) <= self.machine.memory
        return fits and not any(own.deaths for own in steps)

    def _worker_has_room(self, worker: Worker, step: _Step) -> bool:
        steps = [step, *self._held_by(worker)]
        if len(steps) > 1 and any(own.is_suspect for own in steps):
            return False
        # It has one more in hand than it runs; but not near the end, when another may idle.
        in_hand = len(self.ready) + len(self.unopened) > 2 * len(self.roster.workers)
        large = sum(own.is_large for own in steps)
        return len(steps) <= worker.threads + in_hand and large <= _LARGE_STEPS

    def _workers_for(self, step: _Step) -> tuple[list[Worker], bool]:
        """And whether they must take it on the CPU, as no device is left for it."""
        workers, backend = list(self.roster.workers.values()), step.entry.settings.running.backend
        if backend in HOST_BACKENDS:
            return workers, False
        working = [worker for worker in workers if not worker.is_stopped]
        devices = self.faults.devices_for({worker.device for worker in working}, step.stopped)
        if devices or self.faults.devices_for(self.roster.returning_devices(), step.stopped):
            return [worker for worker in working if worker.device in devices], False
        if backend != "auto":
            raise no_device_left(backend, step.stopped)
        return workers, True

    def _submit(self, step: _Step, worker: Worker, *, on_host: bool) -> None:
        # The last job of all has the machine to itself.
        is_last = step.task in _SOLVING and not (self.running or self.ready or self.unopened)
        threads = self.machine.cores if self.machine and is_last else None
        arguments = (step.task, step.entry, step.arguments, threads, on_host)
        # Later steps go first, so that a scan is finished before more are opened.
        placing = {"workers": [worker.address], "priority": step.task is not tasks.survey}
        future = self.client.submit(tasks.run, *arguments, pure=False, **placing)
        self.running[future] = step, worker
        future.add_done_callback(self.ended.put)

    def _fill(self) -> None:
        while self.roster.workers and (self.ready or self.unopened):
            step = self.ready[0] if self.ready else self._survey_of(self.unopened[0])
            waiting = self.ready or self.unopened
            try:
                workers, on_host = self._workers_for(step)
            except RunError as error:
                waiting.popleft()
                self._fail(step, str(error))
                continue
            free = [worker for worker in workers if self._worker_has_room(worker, step)]
            if not (free and self._machine_has_room(step)):
                return
            waiting.popleft()
            opener = self.opened_by.get(step.entry)
            idlest = min(free, key=lambda own: (len(self._held_by(own)), own is not opener))
            self._submit(step, idlest, on_host=on_host)

    def _survey_of(self, entry: Entry) -> _Step:
        size = entry.source.stat().st_size if entry.source.is_file() else 0
        return _Step(tasks.survey, entry, (self.overwrite,), 3 * size)

    # What comes of them

    def _fail(self, step: _Step, cause: str) -> None:
        """Its scan's other parts still run, for the next try."""
        if step.entry not in self.failed:
            self.failed.add(step.entry)
            self.finished(step.entry, None, cause)

    def _advance(self, step: _Step, worker: Worker, value: Any) -> None:
        entry = step.entry
        if step.task in (tasks.solve_whole, tasks.assemble):
            del self.surveys[entry], self.opened_by[entry]
            self.finished(entry, value, None)
            return
        if step.task is tasks.solve_part:
            self.surveys[entry].waiting.remove(step.arguments[0])
        else:
            self.surveys[entry], self.opened_by[entry] = value, worker
            if value.parts == 1:
                self.ready.append(_Step(tasks.solve_whole, entry, (value,), value.bytes_each))
                return
            self.ready += (
                _Step(tasks.solve_part, entry, (n, value), value.bytes_each) for n in value.waiting
            )
        if not (survey := self.surveys[entry]).waiting:
            self.ready.appendleft(_Step(tasks.assemble, entry, (survey,), survey.bytes_at_end))

    def _lost(self, step: _Step, worker: Worker) -> None:
        """With its worker, which has died or been restarted after a fault."""
        step.deaths += not worker.is_stopped
        step.stopped += [worker.device] * worker.is_stopped
        if step.deaths > RETRIES:
            self._fail(step, "its worker died each time it was tried, perhaps for lack of memory")
        else:
            self.ready.appendleft(step)

    def _raised(self, step: _Step, worker: Worker, error: Exception) -> None:
        if isinstance(error, DeviceFault):
            self.roster.replace(worker, str(error))
            self._lost(step, worker)
        elif isinstance(error, CancelledError) or type(error).__name__ == "KilledWorker":
            self._lost(step, worker)
        else:
            self._fail(step, _cause(error))

    def _settle(self, future: Any) -> None:
        try:
            value = future.result(timeout=_FETCH_SECONDS)
        except Exception as error:
            if future.status in ("error", "cancelled"):
                self._raised(*self.running.pop(future), error)
            else:  # the result lies on its worker, which may just have died
                self.ended.put(future)
        else:
            self._advance(*self.running.pop(future), value)

    def _take_back_from_departed(self) -> None:
        for future, (step, worker) in list(self.running.items()):
            if self.roster.workers.get(worker.address) is not worker:
                del self.running[future]
                future.cancel()
                self._lost(step, worker)

    def run(self, entries: Sequence[Entry]) -> None:
        self.unopened += entries
        self.roster.refresh()
        if not self.roster.workers:
            log.info("the cluster has no worker yet, so the batch waits for one")
        while self.unopened or self.ready or self.running:
            self._fill()
            with suppress(queue.Empty):
                if (future := self.ended.get(timeout=_LOOK_SECONDS)) in self.running:
                    self._settle(future)
            self.roster.refresh()
            self._take_back_from_departed()
