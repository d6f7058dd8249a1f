"""Command-line flags, made from the fields that declare each parameter."""

import argparse
from collections.abc import Iterable
from dataclasses import Field
from typing import Any

from cupyrecon.io.options import LoadOptions
from cupyrecon.job import METHOD_FIELDS, OPTION_NAMES, RunOptions
from cupyrecon.methods import METHODS
from cupyrecon.parameters import SWITCH


def add_field_flags(
    parser: argparse.ArgumentParser, title: str, fields: Iterable[Field[Any]]
) -> None:
    """A flag that is not given leaves no attribute, so the field's own default holds."""
    group = parser.add_argument_group(title)
    for field in fields:
        rule, text = field.metadata["rule"], field.metadata["help"]
        if rule.expects.startswith("one of"):
            text += f": {rule.expects.removeprefix('one of ')}"
        owners = {n: getattr(k, field.name) for n, k in METHODS.items() if field.name in k.names()}
        if field is METHOD_FIELDS.get(field.name) and len(owners) < len(METHODS):
            text += f" [{', '.join(n if v is None else f'{n}: {v}' for n, v in owners.items())}]"
        elif field.default is not None and rule is not SWITCH:
            text += f" [{field.default}]"
        kind: dict[str, Any] = (
            {"action": argparse.BooleanOptionalAction} if rule is SWITCH else {"metavar": "X"}
        )
        group.add_argument(
            f"--{field.name.replace('_', '-')}", default=argparse.SUPPRESS, help=text, **kind
        )


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    add_field_flags(parser, "reading the scan", LoadOptions.described_fields())


def add_recon_flags(parser: argparse.ArgumentParser) -> None:
    add_reading_flags(parser)
    add_field_flags(parser, "running", RunOptions.described_fields())
    names = dict.fromkeys(
        field.name for kind in METHODS.values() for field in kind.described_fields()
    )
    del names["group"]  # the flag for reading serves both
    add_field_flags(
        parser,
        "the method's parameters (automatic, unless a default is shown)",
        map(METHOD_FIELDS.__getitem__, names),
    )


def given_options(
    arguments: argparse.Namespace, names: Iterable[str] = OPTION_NAMES
) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if hasattr(arguments, name)}
