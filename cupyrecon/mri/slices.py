"""The echoes and sets of one slice, which share one calibration.

Coils that were mixed, or maps that were estimated, for each part alone would give each its own
phase. The phase between parts is what flow and field maps are made of.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

from cupyrecon.mri.acquisition import Acquisition

T = TypeVar("T")
Question = Literal[
    "centre", "gating", "broken coils", "whitening", "compression", "field of view", "maps"
]
COIL_QUESTIONS: set[Question] = {"broken coils", "whitening", "compression"}


@dataclass(eq=False)
class SliceParts:
    """A reader for each part of a slice, and what has been decided for all of them."""

    readers: Sequence[Callable[[], Acquisition]]
    decisions: dict[Question, Any] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Acquisition]:
        return (replace(read(), slice_parts=self) for read in self.readers)

    def mapped(
        self, change: Callable[[Acquisition], Acquisition], *, same_coils: bool
    ) -> "SliceParts":
        """The changed parts. Only with `same_coils` is anything decided: how those are mixed."""
        readers = [functools.partial(_changed, change, read) for read in self.readers]
        kept = self.decisions.keys() & COIL_QUESTIONS if same_coils else ()
        return SliceParts(readers, {question: self.decisions[question] for question in kept})

    def __reduce__(self) -> tuple[Any, ...]:
        """An open file cannot go to another process, so its parts do."""
        return _of_parts, ([read() for read in self.readers], self.decisions)


def _changed(
    change: Callable[[Acquisition], Acquisition], read: Callable[[], Acquisition]
) -> Acquisition:
    return change(read())


def _of_parts(parts: Sequence[Acquisition], decisions: dict[Question, Any]) -> SliceParts:
    return SliceParts([functools.partial(replace, part) for part in parts], decisions)


def once_for_slice(scan: Acquisition, question: Question, decide: Callable[[], T]) -> T:
    """decide(), unless another part of the scan's slice has answered `question` already."""
    if scan.slice_parts is None:
        return decide()
    decisions = scan.slice_parts.decisions
    if question not in decisions:
        decisions[question] = decide()
    answer: T = decisions[question]
    return answer
