"""The scans that a worker has open. A scan's next step usually comes to the same worker."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cupyrecon.batching.plan import Entry
from cupyrecon.io.loading import open_scan
from cupyrecon.mri.scan import Scan

_MOST_IDLE = 2  # the one whose parts are being solved, and the next


@dataclass
class _Kept:
    scan: Scan | None = None
    reading: threading.Lock = field(default_factory=threading.Lock)
    users: int = 0


class OpenScans:
    """One thread at a time reads a scan. Different scans are read side by side."""

    def __init__(self) -> None:
        self._kept: dict[Entry, _Kept] = {}  # the one that was asked for last comes last
        self._listing = threading.Lock()
        self._opening = threading.Lock()  # some readers redirect the whole process's output

    @contextmanager
    def held(self, entry: Entry) -> Iterator[Scan]:
        with self._listing:
            kept = self._kept[entry] = self._kept.pop(entry, _Kept())
            kept.users += 1
        try:
            with kept.reading:
                if kept.scan is None:
                    with self._opening:
                        kept.scan = open_scan(entry.source, entry.settings.reading)
                yield kept.scan
        finally:
            with self._listing:
                kept.users -= 1
                idle = [other for other, own in self._kept.items() if not own.users]
                for other in idle[:-_MOST_IDLE]:
                    del self._kept[other]

    def close(self, entry: Entry) -> None:
        with self._listing:
            self._kept.pop(entry, None)
