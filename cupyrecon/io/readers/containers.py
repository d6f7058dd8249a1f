"""The arrays in a file by name, and choosing among them."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.parameters import suggestion
from cupyrecon.resources import require_memory

_MOST_LISTED = 20


def values_of(array: Any) -> HostArray:
    """The values of an array that is read when it is sliced."""
    return np.asarray(array[(slice(None),) * len(array.shape)])


@dataclass(frozen=True)
class Container:
    """`get` returns something with `shape` and `dtype` that is read when it is sliced.

    `names` are those at the top of the file. Listing the `nested` ones can take a pass over it.
    """

    path: Path
    format: str
    names: list[str]
    get: Callable[[str], Any]
    nested: Callable[[], list[str]] = list

    def named(self, *patterns: str) -> list[str]:
        """Those whose own name, without that of its struct or group, fits a pattern."""
        pattern = re.compile(rf"(.*[./])?({'|'.join(patterns)})", re.IGNORECASE)
        return [name for name in self.names if patterns and pattern.fullmatch(name)]

    def beside(self, name: str) -> "Container":
        """The arrays of the same struct or group as `name`."""
        if not (owner := re.match(r".*[./]", name)):
            return self
        siblings = [n for n in self.nested() if re.fullmatch(rf"{re.escape(owner[0])}[^./]*", n)]
        return replace(self, names=siblings or [name])

    def whole(self) -> "Container":
        return replace(self, names=self.names + self.nested())

    def find(self, wanted: str) -> str:
        """The array's name as the file lists it. A struct's field may follow a dot or a slash."""
        if wanted in self.names or (self.format == "hdf5" and "/" in wanted):
            return wanted
        names = self.whole().names
        for spelling in (wanted, wanted.replace("/", "."), wanted.replace(".", "/")):
            if spelling in names:
                return spelling
        raise InputError(
            f"{self.path} has no array {wanted!r}. {suggestion(wanted, names[: 50 * _MOST_LISTED])}"
        )

    def only(self, patterns: tuple[str, ...]) -> str | None:
        """The only array, or the only one with a usual name; at the top, or else anywhere."""
        whole = self if len(self.names) == 1 or self.named(*patterns) else self.whole()
        found = whole.names if len(whole.names) == 1 else whole.named(*patterns)
        return found[0] if len(found) == 1 else None

    def unclear(self, patterns: tuple[str, ...], what: str, option: str) -> InputError:
        names = self.named(*patterns) or self.whole().names
        held = ", ".join(names[:_MOST_LISTED] + ["…"] * (len(names) > _MOST_LISTED))
        return InputError(
            f"it is unclear what is {what} in {self.path}, which holds"
            f" {held or 'no array of numbers'}. Name it with {option}"
        )

    def choose(self, wanted: str | None, patterns: tuple[str, ...], what: str, option: str) -> str:
        """The array that was asked for; or else the only one, or the only one with a usual name."""
        name = self.only(patterns) if wanted is None else self.find(wanted)
        if name is None:
            raise self.unclear(patterns, what, option)
        return name


def with_nested(
    top: Container, listed: Callable[[], Mapping[str, Any]], get: Callable[[Any], Any]
) -> Container:
    """`top`, with the arrays that are `listed`. A cell of like arrays is one array too, with its
    elements along a last axis."""
    listed = functools.cache(listed)

    @functools.cache
    def cells() -> dict[str, list[str]]:
        found = defaultdict(list)
        for name in listed():
            if element := re.fullmatch(r"(.*)\{\d+\}", name):
                found[element[1]].append(name)
        return {cell: own for cell, own in found.items() if len(own) > 1}

    def get_any(name: str) -> Any:
        if name in top.names or (top.format == "hdf5" and "/" in name):
            return top.get(name)
        if name in listed():
            return get(listed()[name])
        elements: list[Any] = []
        for element in (get(listed()[own]) for own in cells()[name]):
            if elements and element.shape != elements[0].shape:
                raise InputError(f"the cell {name} holds unlike arrays. Name one, as {name}{{1}}")
            require_memory(32 * math.prod(element.shape) * (len(elements) + 1), f"reading {name}")
            elements.append(values_of(element))
        return np.stack(elements, axis=-1)

    return replace(top, get=get_any, nested=lambda: [*cells(), *listed()])
