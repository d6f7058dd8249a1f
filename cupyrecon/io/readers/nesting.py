"""Limits on structs, cells and groups. A few bytes can describe any number of them, or a loop."""

from cupyrecon.errors import InputError

DEEPEST = 32
MOST_MEMBERS = 200_000


def require_within_limits(depth: int, members: int) -> None:
    if depth > DEEPEST or members > MOST_MEMBERS:
        raise InputError(
            f"its structs, cells or groups are nested more than {DEEPEST} deep, or have more than"
            f" {MOST_MEMBERS} members. Save k-space as a variable of its own"
        )
