"""One connection: its scan is received, kept, queued for a device, and answered."""

import logging
import os
import secrets
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cupyrecon.atomic import reason_for, scratch_folder
from cupyrecon.errors import CupyreconError, InputError
from cupyrecon.io.readers.mrd_messages import TEXT
from cupyrecon.serving.config import Config, Request
from cupyrecon.serving.limits import Limits
from cupyrecon.serving.pool import Pool
from cupyrecon.serving.receiving import BrokenStreamError, Receiver
from cupyrecon.serving.replies import closing_with
from cupyrecon.serving.solving import Job, UnforeseenError

log = logging.getLogger("cupyrecon")

RECEIVING, INCOMPLETE = ".receiving", "-incomplete.mrd"  # how a saved stream's name may end
_LINGER_SECONDS = 3


@dataclass(frozen=True)
class Setup:
    """What the operator has chosen."""

    limits: Limits
    backend: str
    configs: Path | None
    saved: Path | None
    temporary: Path


def hang_up(client: socket.socket, error: str | None = None, *, linger: bool = True) -> None:
    """Closing with bytes unread would reset the connection, and the client might lose the error."""
    deadline = time.monotonic() + _LINGER_SECONDS
    with client, suppress(OSError):
        client.settimeout(_LINGER_SECONDS * linger)
        if error:
            client.sendall(closing_with(error))
        client.shutdown(socket.SHUT_WR)
        while linger and client.recv(1 << 20) and time.monotonic() < deadline:
            pass


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


class Session:
    """The log gets only counts and our own words. A header, config or error may name a patient."""

    def __init__(self, client: socket.socket, peer: str, setup: Setup, pool: Pool) -> None:
        self._client, self._peer, self._setup, self._pool = client, peer, setup, pool
        self._name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
        self._is_answered = False

    def _log(self, level: int, event: str) -> None:
        log.log(level, "scan %s from %s: %s", self._name, self._peer, event)

    def _answer(self, error: str | None) -> None:
        """The closing message, once."""
        if not self._is_answered:
            self._is_answered = True
            with suppress(OSError):
                self._client.settimeout(
                    _LINGER_SECONDS if error else self._setup.limits.idle_seconds
                )
                self._client.sendall(closing_with(error))

    def _refuse(self, error: str, for_log: str | None = None) -> None:
        self._answer(error)
        self._log(logging.WARNING, for_log or error)

    def _request(self, receiver: Receiver) -> Request | None:
        """Receives the stream. A bad config is refused at once, but its scan is still kept."""
        setup, config = self._setup, Config()
        request: Request | None = config.request(None, setup.backend)
        for kind, text in receiver.texts():
            try:
                config = config.with_text(text) if kind == TEXT else config.with_config(text)
                request = request and config.request(setup.configs, setup.backend)
            except InputError as error:
                if request:
                    self._refuse(str(error), "its config was refused")
                request = None
        return request

    def _receive(self, scratch: Path) -> Job | None:
        """None if there is nothing to solve. What has come of a broken stream is saved too."""
        saved, ending = self._setup.saved, INCOMPLETE
        arriving = (saved or scratch) / f"{self._name}{RECEIVING}"
        with open(arriving, "xb", opener=_private) as file:
            receiver = Receiver(self._client, file, self._setup.limits)
            try:
                request, ending = self._request(receiver), ".mrd"
                file.flush()
                if saved:
                    os.fsync(file.fileno())
            finally:
                stream = arriving.with_name(f"{self._name}{ending}")
                with suppress(OSError):  # on a full disk, what is still buffered is lost
                    file.truncate(receiver.size)
                arriving.rename(stream) if receiver.readouts else arriving.unlink()
        if request and not receiver.first_head:
            raise BrokenStreamError("the stream has no readouts")
        self._log(logging.INFO, f"{receiver.readouts} readouts{', saved' * bool(saved)}")
        if not (request and receiver.first_head):
            return None
        return Job(stream, scratch / "reply", request, receiver.first_head)

    def _solve(self, job: Job) -> None:
        began = time.perf_counter()
        try:
            done = self._pool.solve(job)
        except CupyreconError as error:
            may_quote_scan = type(error) in (InputError, UnforeseenError)
            for_log = "it failed, and the client was told why" if may_quote_scan else None
            self._refuse(str(error).replace(str(job.stream), "the scan"), for_log)
            return
        try:
            self._client.settimeout(self._setup.limits.idle_seconds)
            with job.reply.open("rb") as reply:
                self._client.sendfile(reply)
        except OSError:
            self._is_answered = True
            self._log(logging.WARNING, "the client did not take its images")
            return
        self._answer(None)
        counts = f"{done.images} images and {done.warnings} warnings"
        self._log(
            logging.INFO, f"{counts}, in {time.perf_counter() - began:.2f} s on {done.device}"
        )

    def run(self) -> None:
        try:
            with scratch_folder(self._setup.temporary, 0o700) as scratch:
                if job := self._receive(scratch):
                    self._solve(job)
        except BrokenStreamError as error:
            self._refuse(str(error))
        except OSError as error:
            self._refuse(f"the server cannot store the scan: {reason_for(error)}")
        except Exception as error:  # a fault of ours costs only this scan
            self._refuse(f"{type(error).__name__}: {error}", f"failed with {type(error).__name__}")
