"""Keeping a GPU busy: the host reads and prepares the next part while the device solves this one.

A part's calibration may read the other parts of its slice, and a scan cannot be read from two
threads. So the next part is begun only once this one iterates.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")

SHARERS = 3  # small parts that a GPU solves at once, each on a stream of its own


def in_background(work: Callable[..., T], *arguments: object) -> Future[T]:
    """work(*arguments), on a thread of its own."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work, *arguments)
    pool.shutdown(wait=False)
    return future


class ReadAhead(Generic[T]):
    """read(0) to read(count − 1), for one loop that takes them in turn."""

    def __init__(self, read: Callable[[int], T], count: int) -> None:
        self._read, self._count = read, count
        self._reader = ThreadPoolExecutor(1, "cupyrecon-read")
        self._begun: dict[int, Future[T]] = {}

    def __enter__(self) -> "ReadAhead[T]":
        return self

    def __exit__(self, *error: object) -> None:
        self._reader.shutdown()

    def begin(self, number: int) -> None:
        """Start on it in the background, unless that has been done, or it is past the last."""
        if number < self._count and number not in self._begun:
            self._begun[number] = self._reader.submit(self._read, number)

    def take(self, number: int) -> T:
        """An error in reading is raised here, so not before the earlier parts are done."""
        return self._begun.pop(number).result() if number in self._begun else self._read(number)


class Turns:
    """For the threads of a worker: one writes files, and the device is one's or shared by a few."""

    def __init__(self) -> None:
        self.writing, self._next_in_line = threading.Lock(), threading.Lock()
        self._places = threading.Semaphore(SHARERS)

    @contextmanager
    def device(self, *, shared: bool = False) -> Iterator[None]:
        """Take it last: after a scan's files, and after `writing`."""
        places = 1 if shared else SHARERS
        with self._next_in_line:  # so that small parts cannot keep a large one waiting
            for _ in range(places):
                self._places.acquire()
        try:
            yield
        finally:
            self._places.release(places)
