"""One received scan, from its file to the file of its reply. It runs in a worker process."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import ismrmrd

from cupyrecon.api.run import REGISTERED, Result, Watch
from cupyrecon.backend.base import Backend
from cupyrecon.errors import RunError
from cupyrecon.io.loading import open_scan
from cupyrecon.io.saving import series_of
from cupyrecon.job import Settings, parts_in_turn
from cupyrecon.quality.summary import lines_about
from cupyrecon.repeating import not_restored
from cupyrecon.serving.config import Request
from cupyrecon.serving.replies import image_messages, text_message

log = logging.getLogger("cupyrecon")


class UnforeseenError(RunError):
    """A fault of ours or of a library, in that code's own words."""


@dataclass(frozen=True)
class Job:
    stream: Path
    reply: Path
    request: Request
    first_readout: bytes  # its head


@dataclass(frozen=True)
class Done:
    """What may be logged of a scan."""

    images: int
    warnings: int
    device: str


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.heard: dict[str, None] = {}  # every part of a scan repeats what is wrong with it

    def emit(self, record: logging.LogRecord) -> None:
        self.heard[record.getMessage().removeprefix("warning: ")] = None


@contextmanager
def collected_warnings() -> Iterator[dict[str, None]]:
    """They may quote the scan, so they are for its client, and not for the server's log."""
    log.addHandler(listener := _Listener())
    try:
        yield listener.heard
    finally:
        log.removeHandler(listener)


def _results(stream: Path, settings: Settings, backend: Backend) -> list[Result]:
    if finding := not_restored(settings):
        log.warning("%s", finding)
    scan = open_scan(stream, settings.reading)
    settings.bytes_to_register(scan, backend)
    settings = settings.tuned_to(scan, backend)
    results = []
    for _, part, read_next in parts_in_turn(scan, range(len(scan)), backend):
        results.append(
            settings.reconstruct(part, settings.method, backend, Watch(read_next, None, 0))
        )
        del part  # or it would stay while the next is read
    return settings.finished(results, backend)


def solve(job: Job, backend: Backend) -> Done:
    """The reply lacks only its closing message."""
    request, running, images = job.request, job.request.settings.running, 0
    with collected_warnings() as warnings:
        results = _results(job.stream, request.settings, backend)
    texts = [text_message("WARNING", line) for line in warnings]
    if running.probe:
        figures = [(r.placement.index, r.quality) for r in results if r.quality]
        texts += [text_message("INFO", line) for line in lines_about(figures)]
    with job.reply.open("wb") as file:
        send = ismrmrd.ProtocolSerializer(file).serialize
        for text in texts:
            send(text)
        for number, name in enumerate([None, REGISTERED][: 1 + running.register]):
            about = (series_of(results, name), job.first_readout, number, name)
            for image in image_messages(*about, for_console=request.magnitudes):
                send(image)
                images += 1
    return Done(images, len(warnings), backend.describe())
