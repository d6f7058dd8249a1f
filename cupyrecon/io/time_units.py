"""The unit that a column of times states, in its name or in the row below."""

import re
from collections.abc import Iterable

from cupyrecon.errors import InputError
from cupyrecon.io.readers.columns import Columns

_SECONDS_IN = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"[uµμ]s|[uµμ]secs?|microseconds?": 1e-6,
    r"mins?|minutes?": 60.0,
}
UNIT = "|".join(_SECONDS_IN)


def time_unit(
    columns: Columns, column: int, in_name: Iterable[str | None], name: str
) -> float | None:
    """In seconds; None if none is stated. `in_name` are the words of its name that state one."""
    stated = list(in_name)
    below = "".join(columns.units[column:][:1])
    # A shorter row may be a remark, so it counts only if it names a unit.
    if len(columns.units) == columns.values.shape[1] or re.fullmatch(UNIT, below.strip("()[] ")):
        stated.append(below)
    found = set()
    for unit in (own.strip("()[] ") for own in stated if own and re.search(r"[^\W\d_]", own)):
        if not re.fullmatch(UNIT, unit):
            raise InputError(f"the times in {name} are in {unit!r}. Use s, ms, us or min")
        found |= {seconds for form, seconds in _SECONDS_IN.items() if re.fullmatch(form, unit)}
    if len(found) > 1:
        raise InputError(f"{name} gives its times two different units")
    return found.pop() if found else None
