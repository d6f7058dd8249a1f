"""The files that a run reads, and checksums by which its record knows them again."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

from cupyrecon.io.options import FILE_OPTIONS, LoadOptions, is_keyword
from cupyrecon.io.readers.cfl import pair_of
from cupyrecon.io.readers.formats import reading, split_reference

SCAN, INITIAL = "scan", "initial"

# By role, which is SCAN, INITIAL or an option's name: the SHA-256 of each file, by absolute path.
Checksums = Mapping[str, Mapping[str, str]]


def files_named(path: Path) -> list[Path]:
    """The file; or the two of a BART pair, which may be named without an ending."""
    may_be_pair = path.suffix.lower() in (".cfl", ".hdr") or not path.is_file()
    return list(pair_of(path)) if may_be_pair and pair_of(path)[1].exists() else [path]


def _files_by_role(path: Path, options: LoadOptions) -> dict[str, list[Path]]:
    named = {SCAN: path}
    for role in FILE_OPTIONS:
        if role != "seq" and (text := getattr(options, role)) and not is_keyword(role, text):
            named[role] = split_reference(text)[0]
    if sequence := options.sequence_for(path):
        named["seq"] = sequence
    return {role: files_named(file) for role, file in named.items()}


def input_files(path: Path, options: LoadOptions) -> list[Path]:
    """Every file that `open_scan` would read."""
    return [file for files in _files_by_role(path, options).values() for file in files]


def checksum(path: Path) -> str:
    with reading(path), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def checksums(path: Path, options: LoadOptions, initial: str | None = None) -> Checksums:
    by_role = _files_by_role(path, options)
    if initial:
        by_role[INITIAL] = files_named(split_reference(initial)[0])
    return {
        role: {os.fspath(file.absolute()): checksum(file) for file in files}
        for role, files in by_role.items()
    }


def differing_roles(first: Checksums, second: Checksums) -> list[str]:
    """Those whose files hold something else. Where they lie does not matter."""

    def contents(own: Checksums, role: str) -> list[str]:
        return list(own.get(role, {}).values())

    return [role for role in {**first, **second} if contents(first, role) != contents(second, role)]
