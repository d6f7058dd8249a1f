"""The command line. Each command is a module with `add_arguments` and `run`, loaded when named."""

import argparse
import errno
import gc
import importlib
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import cupyrecon
from cupyrecon.atomic import describe_os_error
from cupyrecon.errors import CupyreconError, InputError

COMMANDS = {
    "demo": "reconstruct a built-in perfusion phantom, and draw the result",
    "recon": "reconstruct one scan",
    "batch": "reconstruct many scans, on all GPUs or cores, or on a cluster",
    "serve": "reconstruct the scans that a scanner sends, over the MRD streaming protocol",
    "fit": "fit parameter maps to a series: T1, T2, T2*, velocity or Ktrans",
    "view": "write a page that shows a series and its maps in a browser",
    "info": "say what is in a scan, and how it will be read",
    "simulate": "undersample an image series",
    "denoise": "denoise a sparse, low-rank matrix",
    "doctor": "check this installation and its devices",
    "bench": "measure speed, or rerun the papers' experiments",
}
INTERRUPTED, TERMINATED = 130, 143


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as a cluster's scheduler sends it. It unwinds as Ctrl-C does, and so cleans up."""


def _terminate(*ignored: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one ends the process at once
    raise _Terminated


def _parser(command: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cupyrecon", description=cupyrecon.__doc__)
    parser.add_argument("--version", action="version", version=f"cupyrecon {cupyrecon.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # No abbreviations: one that works today would break when a flag is added.
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == command:
            module = importlib.import_module(f"cupyrecon.cli.{name}")
            module.add_arguments(own)
            own.add_argument("-q", "--quiet", action="store_true", help="show no progress or notes")
            own.set_defaults(run=module.run)
    return parser


class _WarnOnce(logging.Filter):
    """Every part of a scan repeats what is wrong with its file."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = (message := record.getMessage()) not in self._said
        self._said.add(message)
        return is_new or record.levelno < logging.WARNING


@contextmanager
def _quick_imports() -> Iterator[None]:
    """For a process that is the command's own. Imports are much of a small scan's time."""
    # OpenBLAS starts threads that spin for a while, on the cores that the run needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    gc.disable()  # modules are no garbage, now or at the exit
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    importing = _quick_imports() if arguments is None else nullcontext()
    if arguments is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _terminate)
    arguments = sys.argv[1:] if arguments is None else arguments
    log, handler = logging.getLogger("cupyrecon"), logging.StreamHandler()
    handler.addFilter(_WarnOnce())
    level = log.level
    if isinstance(sys.stdout, io.TextIOWrapper):  # a plain locale must not fail a finished run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with importing:
            options = _parser(arguments[0] if arguments else None).parse_args(arguments)
        log.addHandler(handler)
        log.setLevel(logging.WARNING if options.quiet else logging.INFO)
        return int(options.run(options) or 0)
    except CupyreconError as error:
        print(f"cupyrecon: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("cupyrecon: error: out of memory", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print("\ncupyrecon: interrupted", file=sys.stderr)
        return TERMINATED if isinstance(interrupt, _Terminated) else INTERRUPTED
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        print(f"cupyrecon: error: {describe_os_error(error)}", file=sys.stderr)
        return 2 if error.errno == errno.ENAMETOOLONG else 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
