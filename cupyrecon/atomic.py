"""Writing a file, or a folder, so that it appears whole or not at all."""

import errno
import json
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cupyrecon.errors import InputError, RunError

PARTIAL_PREFIX = ".cupyrecon-partial-"
_STALE_SECONDS = 60  # another machine's partial folder, if older than this, has no living writer


def _machine() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _partial_name() -> str:
    """It names its writer, so that others can tell when that has died."""
    return f"{PARTIAL_PREFIX}{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"


def is_abandoned(partial: Path) -> bool:
    """Whether nothing is writing to this partial folder any more."""
    import psutil

    if not (writer := re.search(r"-([0-9a-f]{8})-(\d{1,9})-[0-9a-f]+$", partial.name)):
        return True
    try:
        changed = partial.stat().st_mtime
        if writer[1] != _machine():
            return time.time() - changed > _STALE_SECONDS
        process = psutil.Process(int(writer[2]))
        # A process that is younger than the folder only has its writer's number.
        return process.status() == psutil.STATUS_ZOMBIE or process.create_time() > changed + 2
    except (psutil.NoSuchProcess, FileNotFoundError):
        return True
    except psutil.AccessDenied:
        return False


def clear_abandoned(parent: Path) -> None:
    """Delete the partial folders in `parent` whose writer has died."""
    with suppress(OSError):  # it may vanish meanwhile
        for own in [own for own in parent.iterdir() if own.name.startswith(PARTIAL_PREFIX)]:
            if own.is_dir() and not own.is_symlink() and is_abandoned(own):
                shutil.rmtree(own, ignore_errors=True)


@contextmanager
def scratch_folder(parent: Path, mode: int = 0o777) -> Iterator[Path]:
    """It is deleted afterwards; or if this process is killed, by a later `clear_abandoned`."""
    folder = parent / _partial_name()
    folder.mkdir(mode)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def require_writable(path: Path, *, overwrite: bool) -> None:
    """Refuse, before any work is done, an output that could not be written."""
    try:
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        path.exists()  # raises if the name is too long
        probe = path.parent / _partial_name()
        probe.mkdir()
        probe.rmdir()
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason_for(error)}") from error


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {reason_for(error)}") from error


def reason_for(error: OSError) -> str:
    while error.errno is None and isinstance(error.__cause__, OSError):  # as pydicom wraps them
        error = error.__cause__
    return (
        "the disk is full"
        if error.errno in (errno.ENOSPC, errno.EDQUOT)
        else str(error.strerror or error)
    )


def describe_os_error(error: OSError) -> str:
    return f"{error.filename}: {reason_for(error)}" if error.filename else reason_for(error)


def _flush(path: Path) -> None:
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yields a stand-in for `path` in a hidden folder beside it.

    When the block ends well, everything written in that folder moves next to `path`, and `path`
    itself last of all. Otherwise nothing does.
    """
    try:
        with scratch_folder(path.parent) as stage:
            yield stage / path.name
            written = sorted(stage.iterdir(), key=lambda file: file.name == path.name)
            for file in written:
                _flush(file)
            for file in written:
                if file.is_dir() and (path.parent / file.name).exists():
                    (path.parent / file.name).rename(stage / _partial_name())
                file.replace(path.parent / file.name)
    except OSError as error:
        raise RunError(f"cannot write {path}: {reason_for(error)}") from error


def dump_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    with staged(path) as partial:
        dump_json(partial, content)
