"""Reading the small text files that people edit, however their editor saved them."""

import codecs
import json
from collections import Counter
from pathlib import Path
from typing import Any

from cupyrecon.errors import InputError

_DEEPEST = 32  # our own files nest 6 deep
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


def _is_too_deep(content: Any) -> bool:
    level = [content]
    for _ in range(_DEEPEST):
        containers = [own for own in level if isinstance(own, list | dict)]
        level = [
            item for own in containers for item in (own.values() if isinstance(own, dict) else own)
        ]
    return bool(level)


def read_json(path: Path) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(content := dict(pairs)) < len(pairs):
            repeated = Counter(name for name, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{path} gives {repeated!r} twice")
        return content

    too_deep = InputError(f"{path} has brackets nested more than {_DEEPEST} deep")
    try:
        content = json.loads(read_text(path), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON ({error.msg})") from None
    except RecursionError:
        raise too_deep from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{path} holds a number of thousands of digits") from None
    if _is_too_deep(content):
        raise too_deep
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
