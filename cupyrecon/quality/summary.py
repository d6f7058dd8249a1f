"""The figures of a scan's slices, echoes and sets, in a few lines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cupyrecon.quality.figures import Quality

Part = tuple[Mapping[str, int], Quality]  # its slice, echo and set, and its figures


def lines_about(parts: Sequence[Part]) -> list[str]:
    """The figures of the part that fits worst, and the retention of the part that keeps least."""

    def label(index: Mapping[str, int], distinction: str) -> str:
        name = ", ".join(f"{axis} {number}" for axis, number in index.items())
        return f"{name} {distinction}: " * (len(parts) > 1)

    if not parts:
        return []
    index, worst = max(parts, key=lambda part: part[1].misfit.max())
    lines = [f"{label(index, 'fits worst')}{replace(worst, retention=None)}"]
    if probed := [(index, own.retention) for index, own in parts if own.retention]:
        index, least = min(probed, key=lambda part: part[1].share)
        lines += f"{label(index, 'keeps least')}{least}".splitlines()
    return lines
