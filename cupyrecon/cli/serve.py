"""cupyrecon serve"""

import argparse
import signal
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from cupyrecon.atomic import clear_abandoned, make_folder, require_writable
from cupyrecon.backend import BACKEND
from cupyrecon.cli.flags import add_field_flags, given_options
from cupyrecon.errors import InputError
from cupyrecon.parameters import checked, whole
from cupyrecon.serving.config import NO_OPTIONS, Config, parameter_files
from cupyrecon.serving.limits import Limits
from cupyrecon.serving.pool import Pool
from cupyrecon.serving.server import Server, listen_on, spelled
from cupyrecon.serving.session import Setup


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", default=9002, metavar="N", help="0 takes any free one [9002]")
    parser.add_argument(
        "--host", default="127.0.0.1", help="the protocol has no authentication [127.0.0.1]"
    )
    parser.add_argument(
        "--configs", type=Path, metavar="DIR", help="the parameter files that clients may name"
    )
    parser.add_argument(
        "--save", type=Path, metavar="DIR", help="keep each raw stream here, before it is solved"
    )
    parser.add_argument("--backend", default="auto", help=f"{BACKEND.expects} [auto]")
    parser.add_argument("--workers", metavar="N", help="scans at once [one for each GPU, or 1]")
    add_field_flags(parser, "limits", Limits.described_fields())


def _checked_configs(folder: Path | None, backend: str) -> Path | None:
    """A mistake in one should show now, and not when a patient is in the scanner."""
    if folder and not folder.is_dir():
        raise InputError(f"--configs names {folder}, which is not a folder")
    for name in parameter_files(folder):
        if name == NO_OPTIONS:
            raise InputError(f"the config {name} means no options. Give its file another name")
        try:
            Config(name).request(folder, backend)
        except InputError as error:
            raise InputError(f"the config {name}: {error}") from error
    return folder and folder.absolute()


def _checked_save(folder: Path | None) -> Path | None:
    if folder:
        make_folder(folder)
        require_writable(folder / "scan.mrd", overwrite=True)
    return folder and folder.absolute()


def _stop_on_signal(server: Server, stack: ExitStack) -> None:
    """The first lets the scans in hand finish. A second interrupts, as it does any command."""
    usual = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def stop(*ignored: object) -> None:
        server.is_stopping = True
        restore()

    for number in usual:
        signal.signal(number, stop)
    stack.callback(restore)


def run(arguments: argparse.Namespace) -> None:
    limits = Limits(**given_options(arguments, Limits.names()))
    backend = checked("backend", arguments.backend, BACKEND)
    port = checked("port", arguments.port, whole(0, 65535))
    workers = None if arguments.workers is None else checked("workers", arguments.workers, whole(1))
    configs, saved = _checked_configs(arguments.configs, backend), _checked_save(arguments.save)
    with ExitStack() as stack:
        listener = stack.enter_context(listen_on(arguments.host, port))
        clear_abandoned(temporary := Path(tempfile.gettempdir()))
        pool = stack.enter_context(closing(Pool(workers, backend, limits.solve_seconds, temporary)))
        server = Server(listener, Setup(limits, backend, configs, saved, temporary), pool)
        _stop_on_signal(server, stack)
        pool.wait_until_warm()
        print(f"listening on {spelled(listener.getsockname())}", flush=True)
        server.run()
