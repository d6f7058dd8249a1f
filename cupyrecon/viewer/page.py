"""Writing the page. Its script and its style are in the files beside this one."""

import base64
import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from cupyrecon.atomic import staged
from cupyrecon.io.writers.series import Series
from cupyrecon.viewer.about import About
from cupyrecon.viewer.content import content_of

MOST_VALUES = 16_000_000  # about 43 MB, which a browser opens in a second or two
_MARK = b'<meta name="generator" content="cupyrecon view">'


def is_page(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return _MARK in stream.read(400)
    except OSError:
        return False


def may_replace_page(path: Path) -> bool:
    return not os.path.lexists(path) or is_page(path)


def write_page(
    path: Path, series: Series, maps: Sequence[Series], about: About, most_values: int
) -> str | None:
    """Returns what it says of a reduction, if there was one."""
    content = content_of(series, maps, most_values) | dataclasses.asdict(about)
    page, style, script = (
        resources.files(__package__).joinpath(f"page.{kind}").read_text("utf-8")
        for kind in ("html", "css", "js")
    )
    parts = {
        "STYLE": style,
        "SCRIPT": script,
        # Only this script may run, and it puts users' text on the page as text.
        "DIGEST": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "CONTENT": json.dumps(content, allow_nan=False).replace("<", "\\u003c"),
    }
    with staged(path) as partial:
        partial.write_bytes(re.sub(r"@([A-Z]+)@", lambda found: parts[found[1]], page).encode())
    return content["reduced"]  # type: ignore[no-any-return]
