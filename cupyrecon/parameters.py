"""Dataclass fields that check their values, read them from text, and describe themselves.

One declaration then serves Python callers, the command's flags, manifests and parameter files.
"""

import dataclasses
import difflib
import inspect
import math
import os
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

from cupyrecon.errors import InputError

P = TypeVar("P", bound="Parameters")


@dataclass(frozen=True)
class Rule:
    """`read` returns a value in its usual form, or raises ValueError or TypeError."""

    expects: str
    read: Callable[[Any], Any]
    placeholder: str = "NAME"  # stands for the value in a command's help


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError


def number(
    low: float = -math.inf, high: float = math.inf, *, above: bool = False, below: bool = False
) -> Rule:
    def read(value: Any) -> float:
        _require(not isinstance(value, bool))
        value = float(value)
        _require(math.isfinite(value) and low <= value <= high)
        _require(not (above and value == low) and not (below and value == high))
        return float(value)

    bounds = [f"{'above' if above else 'at least'} {low:g}"] * math.isfinite(low)
    bounds += [f"{'below' if below else 'at most'} {high:g}"] * math.isfinite(high)
    return Rule(f"a number, {' and '.join(bounds)}" if bounds else "a number", read, "NUMBER")


def whole(low: int = 1, high: float = math.inf) -> Rule:
    in_range = number(low, high)

    def read(value: Any) -> int:
        _require(in_range.read(value).is_integer())
        _require(not re.fullmatch(r"\d{1,3}\.000", str(value)))  # a thousand, in much of Europe
        return int(float(value))

    expects = f"a whole number, at least {low}" + f" and at most {high}" * (high < math.inf)
    return Rule(expects, read, "N")


def _read_switch(value: Any) -> bool:
    word = str(value).strip().lower()
    _require(word in ("true", "yes", "on", "1", "false", "no", "off", "0"))
    return word in ("true", "yes", "on", "1")


SWITCH = Rule("true or false", _read_switch)


def choice(*names: str) -> Rule:
    def read(value: Any) -> str:
        _require(str(value).strip().lower() in names)
        return str(value).strip().lower()

    return Rule(f"one of {', '.join(names)}", read)


def listed(rule: Rule, expects: str, fewest: int = 1, most: float = math.inf) -> Rule:
    """Several values, such as 8,8 or 8x8."""

    def read(value: Any) -> tuple[Any, ...]:
        items = re.split(r"[\s,;x×]+", value.strip()) if isinstance(value, str) else value
        values = tuple(map(rule.read, [items] if isinstance(items, Integral) else items))
        _require(fewest <= len(values) <= most)
        return values

    return Rule(expects, read, f"{rule.placeholder}[,...]")


def sizes(low: int = 1) -> Rule:
    return listed(whole(low), f"whole numbers, at least {low}")


def either(first: Rule, second: Rule) -> Rule:
    def read(value: Any) -> Any:
        try:
            return first.read(value)
        except (TypeError, ValueError):
            return second.read(value)

    return Rule(f"{first.expects}; or {second.expects}", read, first.placeholder)


def read_name(value: Any) -> str:
    """Text that could name a file: no NUL character, and none that a file system cannot spell."""
    text = os.fsdecode(os.fsencode(value if isinstance(value, os.PathLike) else str(value)))
    _require("\0" not in text)
    return text


TEXT = Rule("plain text", read_name)


def parameter(default: Any, rule: Rule, help_text: str) -> Any:
    """A field. A default of None means automatic, which can also be written "auto"."""
    return dataclasses.field(default=default, metadata={"rule": rule, "help": help_text})


def checked(name: str, value: Any, rule: Rule) -> Any:
    try:
        return rule.read(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be {rule.expects}, not {value!r}") from None


@dataclass(frozen=True, kw_only=True)
class Parameters:
    def __post_init__(self) -> None:
        for field in self.described_fields():
            value = getattr(self, field.name)
            automatic = value is None or (isinstance(value, str) and value.lower() == "auto")
            if not (automatic and field.default is None):
                object.__setattr__(
                    self, field.name, checked(field.name, value, field.metadata["rule"])
                )
            else:
                object.__setattr__(self, field.name, None)

    @classmethod
    def described_fields(cls) -> list[dataclasses.Field[Any]]:
        return [field for field in dataclasses.fields(cls) if "rule" in field.metadata]

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]


def with_parameters_listed(kind: type[P]) -> type[P]:
    """Lists a class's parameters in its docstring, before the example, for `help` to show."""
    lines = (
        f"{field.name}: {field.metadata['help']}."
        f" Default: {'automatic' if field.default is None else repr(field.default)}."
        for field in kind.described_fields()
    )
    listed = "\n".join(textwrap.fill(line, 96, subsequent_indent="    ") for line in lines)
    text, prompt, example = inspect.cleandoc(kind.__doc__ or "").partition("\n\n>>>")
    kind.__doc__ = f"{text}\n\n{listed}{prompt}{example}"
    return kind


def flag_of(name: str, value: Any = True) -> str:
    """How the command sets a parameter: "--no-whiten", "--phases 20,4"."""
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    if isinstance(value, tuple):
        value = ",".join(map(str, value)) or "none"
    return flag if isinstance(value, bool) else f"{flag} {value}"


def require_known(names: Iterable[str], known: Iterable[str], lack: str) -> None:
    """Refuse a name that is not `known`. `lack` opens the message: "there is no option"."""
    known = set(known)
    if unknown := sorted(set(names) - known):
        raise InputError(f"{lack} {unknown[0]!r}. {suggestion(unknown[0], known)}")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest of `known`, or all of them."""
    known = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Known: {', '.join(known)}"
