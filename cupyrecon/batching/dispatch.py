"""Handing a batch's steps to Dask: survey a scan, solve each part, assemble the output."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cupyrecon.atomic import describe_os_error
from cupyrecon.batching import tasks
from cupyrecon.batching.plan import Entry
from cupyrecon.errors import CupyreconError

# Called with a scan's record, or else with why it failed.
Finished = Callable[[Entry, dict[str, Any] | None, str | None], None]

RETRIES = 2


@dataclass
class _Step:
    task: Callable[..., Any]
    entry: Entry
    arguments: tuple[Any, ...]  # those after the entry
    needs: int  # bytes
    deaths: int = 0  # of workers that held it


def _died(error: BaseException) -> bool:
    return type(error).__name__ == "KilledWorker"


def _cause(error: BaseException) -> str:
    if _died(error):
        return "its worker died each time it was tried, perhaps for lack of memory"
    if isinstance(error, OSError):
        return describe_os_error(error)
    return str(error) if isinstance(error, CupyreconError) else f"{type(error).__name__}: {error}"


class Dispatcher:
    """Dask places and runs the steps. This holds back what would not fit in memory.

    A dying worker takes all that it holds with it, so those steps are tried again one at a time.

    `memory` is what local workers share; it is None on a cluster whose workers have their own.
    """

    def __init__(
        self,
        client: Any,
        finished: Finished,
        *,
        memory: int | None,
        cores: int | None,
        overwrite: bool,
    ) -> None:
        from distributed import as_completed

        self.client, self.finished, self.overwrite = client, finished, overwrite
        self.memory, self.cores = memory, cores
        self.completed = as_completed(loop=client.loop)
        self.unopened: deque[Entry] = deque()
        self.ready: deque[_Step] = deque()
        self.running: dict[Any, _Step] = {}
        self.surveys: dict[Entry, tasks.Survey] = {}

    def _submit(self, step: _Step, *more: Any) -> None:
        # Later steps go first, so that a scan is finished before more are opened.
        future = self.client.submit(
            step.task,
            step.entry,
            *step.arguments,
            *more,
            pure=False,
            priority=step.task is not tasks.survey,
        )
        self.running[future] = step
        self.completed.add(future)

    def _fill(self, room: int) -> None:
        while len(self.running) < room and (self.ready or self.unopened):
            if not self.ready:
                entry = self.unopened.popleft()
                self.ready.append(_Step(tasks.survey, entry, (self.overwrite,), 3 * _size(entry)))
            held = sum(step.needs for step in self.running.values())
            if (
                self.running
                and self.memory is not None
                and held + self.ready[0].needs > self.memory
            ):
                return
            if self.running and any(s.deaths for s in (self.ready[0], *self.running.values())):
                return
            step = self.ready.popleft()
            if step.task in (tasks.solve_part, tasks.solve_whole):
                # The last job of all has the machine to itself.
                alone = not (self.running or self.ready or self.unopened)
                self._submit(step, self.cores if alone else None)
            else:
                self._submit(step)

    def _advance(self, step: _Step, value: Any) -> None:
        entry = step.entry
        if step.task in (tasks.solve_whole, tasks.assemble):
            del self.surveys[entry]
            self.finished(entry, value, None)
            return
        if step.task is tasks.solve_part:
            self.surveys[entry].waiting.remove(step.arguments[0])
        else:
            self.surveys[entry] = value
            if value.parts == 1:
                self.ready.append(
                    _Step(tasks.solve_whole, entry, (value.method,), value.bytes_each)
                )
                return
            self.ready += (
                _Step(tasks.solve_part, entry, (n, value.method), value.bytes_each)
                for n in value.waiting
            )
        if not (survey := self.surveys[entry]).waiting:
            self.ready.appendleft(
                _Step(tasks.assemble, entry, (survey.parts, survey.method), survey.bytes_at_end)
            )

    def run(self, entries: Sequence[Entry]) -> None:
        self.unopened += entries
        failed: set[Entry] = set()
        while self.unopened or self.ready or self.running:
            # Each worker has a step in hand while it runs another.
            self._fill(2 * max(1, sum(self.client.nthreads().values())))
            future = next(self.completed)
            step = self.running.pop(future)
            try:
                value = future.result()
            except Exception as error:
                step.deaths += _died(error)
                if _died(error) and step.deaths <= RETRIES:
                    self.ready.appendleft(step)
                elif step.entry not in failed:  # its other parts still run, for the next try
                    failed.add(step.entry)
                    self.finished(step.entry, None, _cause(error))
            else:
                self._advance(step, value)


def _size(entry: Entry) -> int:
    return entry.source.stat().st_size if entry.source.is_file() else 0
