"""The text of a Pulseq sequence, checked before pypulseq expands it.

A few lines can describe a shape of any length, or a chain of extensions that never ends.
"""

import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.text import read_text
from cupyrecon.resources import require_memory

_MOST_SHAPE_SAMPLES = 10_000_000  # 100 s of a gradient, or 10 s of a pulse
_MOST_EXTENSIONS = 256  # of one block
_BYTES_PER_LINE = 2000  # what pypulseq keeps of a block
_ADC_COLUMN = 6

Sections = dict[str, list[list[str]]]


def read_sections(path: Path) -> Sections:
    """The words of each line, by section, however the file's editor spaced and ended its lines."""
    require_memory(_BYTES_PER_LINE * path.stat().st_size // 30, "reading the sequence")
    sections: Sections = defaultdict(list)
    lines: list[list[str]] = []
    for line in read_text(path, only_ascii_matters=True).splitlines():
        words = line.partition("#")[0].split()
        if words and (words[0][0] == "[" or words[0] == "extension"):
            lines = sections[" ".join(words)]
        elif words:
            lines.append(words)
    if not (sections.get("[VERSION]") and sections.get("[BLOCKS]")):
        raise InputError(f"{path} is no Pulseq sequence: it lacks a [VERSION] or [BLOCKS] section")
    return dict(sections)


def as_text(sections: Sections) -> str:
    """In the one layout that pypulseq reads."""
    text = "".join(
        "\n".join([title, *map(" ".join, lines), "", ""]) for title, lines in sections.items()
    )
    return re.sub(r"^shape_id", "\nshape_id", text, flags=re.MULTILINE)


def _numbers(sections: Sections, title: str, *columns: int) -> HostArray:
    try:
        rows = [[int(line[column]) for column in columns] for line in sections.get(title, [])]
        return np.array(rows, np.int64).reshape(-1, len(columns))
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"a line of the sequence's {title} section is malformed") from None


def readout_lengths(sections: Sections) -> HostArray:
    """The samples of each readout, in the order they are taken."""
    lengths = dict(_numbers(sections, "[ADC]", 0, 1).tolist())
    numbers, events = _numbers(sections, "[BLOCKS]", 0, _ADC_COLUMN).T
    if len(set(numbers.tolist())) < len(numbers):
        raise InputError("the sequence has two blocks of one number")
    found = np.array([lengths.get(event, 0) for event in events[events != 0].tolist()], np.int64)
    if not len(found) or not 0 < found.min() <= found.max() < 2**31:
        raise InputError("the sequence has no readouts, or one that its [ADC] section lacks")
    return found


def require_bounded(sections: Sections) -> None:
    """Refuse shapes and chains of extensions that would outgrow memory."""
    claims = [line[-1] for line in sections.get("[SHAPES]", []) if line[0] == "num_samples"]
    lengths = [int(claim) if re.fullmatch(r"[0-9]{1,12}", claim) else math.inf for claim in claims]
    if max(lengths, default=0) > _MOST_SHAPE_SAMPLES:
        raise InputError(f"a shape of the sequence must have at most {_MOST_SHAPE_SAMPLES} samples")
    require_memory(int(64 * sum(lengths)), "expanding the sequence's shapes")
    following = dict(_numbers(sections, "[EXTENSIONS]", 0, 3).tolist())
    chains = list(following)
    for _ in range(_MOST_EXTENSIONS):
        chains = list({following[link] for link in chains if link and link in following})
    if any(chains):
        raise InputError(
            f"the sequence's extensions form a loop, or a chain of more than {_MOST_EXTENSIONS}"
        )
