"""Which of a scan's results show the same tissue: its echoes and sets, and a stack's slices."""

from collections.abc import Sequence

import numpy as np

from cupyrecon.api.run import Result
from cupyrecon.backend.terms import Shape

Volume = list[int]  # the numbers of the results that are its slices; or of one, if it is no stack


def groups_of(results: Sequence[Result]) -> list[list[Volume]]:
    """For each slice or stack, a volume for each echo and set."""
    groups: dict[int, dict[Shape, Volume]] = {}
    slices = [result.placement.index.get("slice", 0) for result in results]
    for number in np.argsort(slices, kind="stable").tolist():
        index, stack = results[number].placement.index, results[number].placement.stack
        volumes = groups.setdefault(slices[number] // (stack[1] if stack else 1), {})
        volumes.setdefault((index.get("echo", 0), index.get("set", 0)), []).append(number)
    return [list(volumes.values()) for volumes in groups.values()]
