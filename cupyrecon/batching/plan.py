"""From folders, files, globs and manifests to a list of scans, each with its output's name."""

import glob
import hashlib
import json
import logging
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cupyrecon.batching.manifest import MANIFEST_SUFFIXES, Row, read_manifest
from cupyrecon.compat.batches import (
    listed_by_0_1_0,
    listed_by_0_2_0,
    why_misgated,
    why_outdated,
)
from cupyrecon.compat.recipes import EDITION_OF_0_2_0
from cupyrecon.compat.spoilt import why_spoilt
from cupyrecon.errors import InputError
from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.input_files import input_files
from cupyrecon.io.options import FIT_FILE_OPTIONS, is_keyword, with_absolute_paths
from cupyrecon.io.readers.formats import SCAN_SUFFIXES, split_reference
from cupyrecon.io.saving import record_path
from cupyrecon.io.text import read_json
from cupyrecon.job import Settings
from cupyrecon.mapping.outputs import fit_of_run, name_endings
from cupyrecon.repeating import not_restored

log = logging.getLogger("cupyrecon")

WORK_FOLDER, REPORT_NAME = ".cupyrecon", "report"
_ENDINGS = ("", "_low_rank", "_sparse", "_coefficients", "_registered")
_MOST_PROBLEMS = 20
_LONGEST_NAME = 230  # bytes: file systems take 255, and the endings need the rest


@dataclass(frozen=True)
class Entry:
    """One scan. Its `fingerprint` changes when its files or its settings do."""

    source: Path
    output: Path
    settings: Settings
    fingerprint: str
    earlier_fingerprints: tuple[str, ...] = ()  # what releases 0.2.0 and 0.1.0 made of the same

    @property
    def work(self) -> Path:
        """Where its finished parts wait until all are."""
        return self.output.parent / WORK_FOLDER / self.fingerprint


def _scans_under(folder: Path, output: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(f for f in folders if f[0] != "." and Path(parent, f) != output)
        yield from (
            Path(parent, f)
            for f in sorted(files)
            if f[0] != "." and f.lower().endswith(SCAN_SUFFIXES)
        )


def _rows(
    inputs: Sequence[str | os.PathLike[str]], output: Path, problems: list[str]
) -> Iterator[Row]:
    seen: set[Path] = set()
    for text in (os.fspath(given) for given in inputs):
        matches = [text] if os.path.lexists(text) else sorted(glob.glob(text, recursive=True))  # noqa: PTH207
        if not matches:
            problems.append(f"{text}: there is no such file or folder")
        for path in (Path(os.path.abspath(match)) for match in matches):  # noqa: PTH100
            if path.suffix.lower() in MANIFEST_SUFFIXES and path.is_file():
                rows, wrong = read_manifest(path)
                problems += wrong
                yield from rows
                continue
            if path == output:
                raise InputError(
                    f"{output} is both an input folder and the output folder. Choose another"
                )
            for scan in _scans_under(path, output) if path.is_dir() else [path]:
                if scan not in seen and (scan.suffix.lower() != ".hdr" or len(matches) == 1):
                    seen.add(scan)
                    yield Row(str(scan), scan, None, {})


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:24]


def read_record(output: Path) -> dict[str, Any]:
    """The record beside `output`; empty if there is none, or it is damaged."""
    try:
        record = read_json(record_path(output))
    except InputError:
        return {}
    is_whole = isinstance(record.get("input"), str) and isinstance(record.get("settings"), dict)
    return record if is_whole else {}


def _outputs(rows: list[Row], folder: Path, suffix: str, model: Any) -> list[Path]:
    """Each scan's own name, if unique; otherwise with its folder's, or a digest of its path too.

    A scan keeps the name that an earlier run gave it, and takes none that another's output has.
    """

    def choices(row: Row) -> list[str]:
        stem, parent = row.source.stem, row.source.parent.name
        return (
            [row.name]
            if row.name
            else [
                stem,
                f"{parent}_{stem}",
                f"{parent}_{stem}_{_digest([str(row.source), row.options])[:8]}",
            ]
        )

    wanted = [choices(row) for row in rows]
    # Case is folded, as some file systems do; and the endings of parts must not collide either.
    claims = Counter(
        (n + end).casefold()
        for row, names in zip(rows, wanted, strict=True)
        for n in names
        for end in (*_ENDINGS, *name_endings(row.options.get("fit", model)))
    )
    claims[REPORT_NAME] += suffix.startswith("nii")  # its sidecar would be the batch's report
    existing = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    repeats = Counter(row.source for row in rows)
    outputs = []
    for row, names in zip(rows, wanted, strict=True):
        paths = [folder / f"{name}.{suffix}" for name in names]
        owners = [
            read_record(p).get("input") if f"{p.name}.json" in existing else None for p in paths
        ]
        own = [
            p
            for p, owner in zip(paths, owners, strict=True)
            if owner == str(row.source) and repeats[row.source] == 1
        ]
        free = [
            path
            for path, name, owner in zip(paths, names, owners, strict=True)
            if claims[name.casefold()] == 1 and (owner is None or not os.path.exists(owner))  # noqa: PTH110
        ]
        outputs.append((own or free or paths[-1:])[0])
    return outputs


def _as_begun(entry: Entry) -> Entry:
    """A scan that release 0.2.0 left half done keeps those parts, and ends in their edition."""
    if not entry.earlier_fingerprints or entry.work.is_dir():
        return entry
    begun = replace(entry, fingerprint=entry.earlier_fingerprints[0])
    if not begun.work.is_dir():
        return entry
    reading = entry.settings.reading
    reading = replace(reading, edition=min(reading.edition, EDITION_OF_0_2_0))
    return replace(begun, settings=replace(entry.settings, reading=reading))


def plan_batch(
    inputs: Sequence[str | os.PathLike[str]], folder: Path, suffix: str, options: Mapping[str, Any]
) -> list[Entry]:
    """Everything is checked first, and all that is wrong is reported at once."""
    problems: list[str] = []
    options, rows, entries = with_absolute_paths(options), list(_rows(inputs, folder, problems)), []
    settings_of: dict[str, tuple[Settings, list[str]]] = {}
    # A manifest may name the model that the command's options of a fit are for.
    shared = {name: value for name, value in options.items() if name not in FitOptions.names()}
    companions = set(input_files(folder, Settings.of(shared).reading)[1:])
    named = (options[name] for name in FIT_FILE_OPTIONS if isinstance(options.get(name), str))
    companions |= {split_reference(text)[0] for text in named if not is_keyword("times", text)}
    # Maps among the scans are no scan, but a lone file may hold both.
    rows = [row for row in rows if row.source not in companions] or rows
    for row, output in zip(rows, _outputs(rows, folder, suffix, options.get("fit")), strict=True):
        try:
            if row.name and (
                Path(row.name).name != row.name or row.name[0] == "." or "\\" in row.name
            ):
                raise InputError(f"name must be a plain file name, not {row.name!r}")
            if row.name and len(os.fsencode(row.name)) > _LONGEST_NAME:
                raise InputError(f"name must have at most {_LONGEST_NAME} bytes")
            if (key := repr(row.options)) not in settings_of:
                settings = Settings.of(options | row.options)
                if finding := not_restored(settings):
                    log.warning("warning: %s", finding)
                # Where an image was computed does not change it.
                neutral = replace(
                    settings, running=replace(settings.running, backend="auto", params=None)
                )
                earlier = listed_by_0_2_0(neutral.as_dict())
                listings = [neutral.as_dict(), earlier, earlier and listed_by_0_1_0(earlier)]
                settings_of[key] = (settings, [_digest(own) for own in listings if own])
            settings, digests = settings_of[key]
            files = {str(file): file.stat() for file in settings.input_files(row.source)}
            stamps = [(name, status.st_size, status.st_mtime_ns) for name, status in files.items()]
            own, *others = (_digest([stamps, digest, output.name]) for digest in digests)
            entries.append(_as_begun(Entry(row.source, output, settings, own, tuple(others))))
        except InputError as error:
            problems.append(f"{row.where}: {error}")
        except OSError as error:
            if row.where == str(row.source) and Path(error.filename).stem == row.source.stem:
                entries.append(
                    Entry(row.source, output, settings, _digest([output.name]))
                )  # it fails alone
            else:
                problems.append(f"{row.where}: cannot read {error.filename}: {error.strerror}")
    names = Counter(entry.output.name.casefold() for entry in entries)
    problems += [
        f"several rows would write {name}. Give each its own name"
        for name, n in names.items()
        if n > 1
    ]
    if problems:
        more = [f"and {len(problems) - _MOST_PROBLEMS} more"] * (len(problems) > _MOST_PROBLEMS)
        raise InputError("\n  ".join(["nothing was run:", *problems[:_MOST_PROBLEMS], *more]))
    if not entries:
        raise InputError(f"no scans were found. These are read: {', '.join(SCAN_SUFFIXES)}")
    return entries


def unfinished_marker(output: Path) -> Path:
    """It exists while an output's files move in, as a new record may then lie by an old image."""
    return output.parent / WORK_FOLDER / f"{output.name}.unfinished"


def finished_record(entry: Entry) -> tuple[dict[str, Any] | None, str | None]:
    """The record of the entry's output, if that is whole and up to date. Otherwise, if an
    earlier release made it wrongly, the reason."""
    record = read_record(entry.output)
    if not all(map(os.path.exists, entry.settings.outputs(entry.output))):
        return None, None
    if entry.settings.fitting.fit and not fit_of_run(entry.output, record):
        return None, None
    fingerprint, reading = record.get("fingerprint"), entry.settings.reading
    reason = why_outdated(record, entry.source, reading, entry.output)
    if reason or fingerprint not in (entry.fingerprint, *entry.earlier_fingerprints):
        return None, reason
    if reason := why_misgated(record, reading) or why_spoilt(record, entry.source, reading):
        return None, reason
    return (None if unfinished_marker(entry.output).exists() else record), None
