"""Listening for clients, with a thread for each."""

import ipaddress
import logging
import selectors
import socket
import threading
import time
from contextlib import suppress

from cupyrecon.errors import InputError
from cupyrecon.serving.pool import Pool
from cupyrecon.serving.session import Session, Setup, hang_up

log = logging.getLogger("cupyrecon")

_LOOK_SECONDS = 0.2  # between looks at whether to stop


def listen_on(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=128)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "that is no host's name"
        raise InputError(f"cannot listen on {host} port {port}: {reason}") from error
    if not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
        log.warning(
            "warning: the protocol has no authentication or encryption, so anyone who can reach"
            " %s can use this server, and read what passes",
            host,
        )
    return listener


def spelled(address: tuple[str, int]) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Server:
    def __init__(self, listener: socket.socket, setup: Setup, pool: Pool) -> None:
        self._listener, self._setup, self._pool = listener, setup, pool
        self._places = threading.Semaphore(setup.limits.max_connections)
        self._threads: list[threading.Thread] = []
        self.is_stopping = False

    def _has_sent_something(self, client: socket.socket) -> bool:
        """One that has not yet begun is no scan in hand, and a probe of the port is none at all."""
        deadline = time.monotonic() + self._setup.limits.idle_seconds
        client.settimeout(_LOOK_SECONDS)
        while True:
            try:
                return bool(client.recv(1, socket.MSG_PEEK))
            except TimeoutError:
                if self.is_stopping or time.monotonic() > deadline:
                    why = "the server is stopping" if self.is_stopping else "nothing came in time"
                    hang_up(client, why, linger=False)
                    return False
            except OSError:
                return False

    def _serve(self, client: socket.socket, peer: str) -> None:
        try:
            if self._has_sent_something(client):
                Session(client, peer, self._setup, self._pool).run()
        finally:
            self._places.release()
            hang_up(client)

    def _admit(self, client: socket.socket, peer: str) -> None:
        most = self._setup.limits.max_connections
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        has_threads = len(self._threads) < 4 * most  # counting those that only hang up
        if has_threads and self._places.acquire(blocking=False):
            with suppress(OSError):
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            thread = threading.Thread(target=self._serve, args=(client, peer), daemon=True)
        else:
            refusal = f"the server has {most} clients, the limit of --max-connections. Try again"
            log.warning("%s is refused: %s", peer, refusal)
            if not has_threads:
                hang_up(client, refusal, linger=False)
                return
            thread = threading.Thread(target=hang_up, args=(client, refusal), daemon=True)
        self._threads.append(thread)
        thread.start()

    def _accept(self) -> bool:
        try:
            client, address = self._listener.accept()
        except BlockingIOError:
            return False
        except OSError as error:  # it left first, or this process has too many files open
            log.warning("warning: a client could not be accepted: %s", error.strerror)
            time.sleep(_LOOK_SECONDS)
            return False
        self._admit(client, spelled(address))
        return True

    def run(self) -> None:
        """Until `is_stopping` is set, and then until the scans in hand are answered."""
        self._listener.setblocking(False)
        with self._listener, selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while not self.is_stopping:
                if selector.select(_LOOK_SECONDS):
                    self._accept()
            for _ in range(self._setup.limits.max_connections):  # they have connected already
                if not self._accept():
                    break
        log.info("stopping, once the scans in hand are answered")
        for thread in self._threads:
            thread.join()
