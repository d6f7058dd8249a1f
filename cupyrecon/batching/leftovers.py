"""What killed batches leave in an output folder. It is hidden, and may hold images of patients."""

import logging
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from cupyrecon.atomic import PARTIAL_PREFIX, clear_abandoned, staged
from cupyrecon.batching.plan import WORK_FOLDER, Entry
from cupyrecon.io.saving import stem_of

log = logging.getLogger("cupyrecon")

PREVIEWS = "previews"
_LABEL = "name"  # a file among a scan's finished parts, which says what output they are for


def _name_of(entry: Entry) -> bytes:
    """Its output's name without the ending, which a later run may choose otherwise."""
    return os.fsencode(stem_of(entry.output))


def make_work_folder(entry: Entry) -> None:
    entry.work.mkdir(exist_ok=True)
    if not (entry.work / _LABEL).exists():
        with staged(entry.work / _LABEL) as partial:
            partial.write_bytes(_name_of(entry))


def _folders_in(folder: Path) -> list[Path]:
    """Not by a glob, which fails if a folder vanishes meanwhile."""
    try:
        return [own for own in folder.iterdir() if own.is_dir() and not own.is_symlink()]
    except OSError:
        return []


def clear_partials(folder: Path) -> None:
    """Delete half-written files whose writer has died."""
    work = folder / WORK_FOLDER
    for parent in (folder, work, *_folders_in(work)):
        clear_abandoned(parent)


def clear_superseded(folder: Path, finished: Iterable[Entry], unfinished: Iterable[Entry]) -> None:
    """Delete the parts that other settings left of scans that are now finished, and the previews
    of outputs that are gone. Parts that another command could still resume from are named."""
    work, names = folder / WORK_FOLDER, set(map(_name_of, finished))
    for preview in (work / PREVIEWS).glob("*.png"):
        if not (folder / preview.stem).exists():
            preview.unlink(missing_ok=True)
    wanted, others = {entry.work for entry in unfinished} | {work / PREVIEWS}, []
    for own in _folders_in(work):
        if own in wanted or own.name.startswith(PARTIAL_PREFIX):
            continue
        is_superseded = (own / _LABEL).exists() and (own / _LABEL).read_bytes() in names
        if is_superseded or not any(own.glob("*.npz")):
            shutil.rmtree(own, ignore_errors=True)
        else:
            others.append(own)
    if others:
        log.warning(
            "warning: finished slices of an interrupted batch wait in %s%s. Run that batch again"
            " to use them, or delete them",
            min(others),
            f" and {len(others) - 1} more folder(s) beside it" * (len(others) > 1),
        )
