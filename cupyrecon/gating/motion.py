"""The motion that a scan is sorted by."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from cupyrecon.errors import InputError
from cupyrecon.gating.breathing import Breathing
from cupyrecon.gating.heartbeat import Heartbeat
from cupyrecon.gating.traces import NoClearMotion

T = TypeVar("T")


@dataclass(frozen=True)
class Motion:
    """Those that were asked for, in the order of `phases`. A given signal has the heart first."""

    kinds: tuple[str, ...]
    heartbeat: Heartbeat | None = None
    breathing: Breathing | None = None
    doubts: tuple[str, ...] = ()  # to warn of
    settled_at: float | None = None  # see `Traces`


def first_clear(name: str, tries: Iterable[Callable[[], T]]) -> tuple[T, list[str]]:
    """What the first source with a clear motion gives, and why those before it have none."""
    reasons: list[str] = []
    for attempt in tries:
        try:
            return attempt(), reasons
        except NoClearMotion as reason:
            reasons.append(str(reason))
    raise InputError(
        f"no clear {name} is found to gate by: {'; '.join(reasons)}. Check --readout-seconds, give"
        " a signal with --gate FILE, or leave out --gate"
    )
