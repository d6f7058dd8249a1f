"""Reading the small text files that people edit, however their editor saved them."""

import codecs
import json
from pathlib import Path
from typing import Any

from cupyrecon.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, only_ascii_matters: bool = False) -> str:
    """Text in UTF-8, UTF-16 or UTF-32. A legacy code page cannot be told, so is refused."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:  # UTF-16 with no mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding, "replace" if only_ascii_matters else "strict").rstrip(
            "\0\x1a"
        )
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8") from None


def read_json(path: Path) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        names = [name for name, _ in pairs]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"{path} gives {name!r} twice")
        return dict(pairs)

    try:
        content = json.loads(read_text(path), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON ({error.msg})") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold one JSON object, in braces")
    return content


def read_versioned(path: Path, formats: dict[str, int]) -> dict[str, Any]:
    """A JSON file in one of `formats`, which gives the newest known version of each."""
    content = read_json(path)
    kind, version = str(content.get("format")), str(content.get("version"))
    if kind not in formats:
        raise InputError(f'{path} is not a {" or ".join(formats)} file: its "format" is {kind}')
    if version.removesuffix(".0") not in map(str, range(1, formats[kind] + 1)):
        raise InputError(f"{path} has format version {version}. Reading it needs a newer cupyrecon")
    return content
