"""Command-line flags, made from the fields that declare each parameter."""

import argparse
from collections.abc import Iterable, Mapping
from dataclasses import Field
from typing import Any

from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.options import LoadOptions
from cupyrecon.job import METHOD_FIELDS, OPTION_NAMES, RunOptions
from cupyrecon.methods import METHODS, Method
from cupyrecon.mri.options import Preparation
from cupyrecon.parameters import SWITCH, flag_of

# For values of which a field's rule says too little.
_PLACEHOLDERS = {
    **dict.fromkeys(("sens", "mask", "seq", "params"), "FILE"),
    **dict.fromkeys(("axes", "sens_axes", "traj_axes", "mask_axes"), "x,y,..."),
    **dict.fromkeys(
        ("frame_seconds", "readout_seconds", "dwell_seconds", "tick_seconds"), "SECONDS"
    ),
    **dict.fromkeys(("widen", "oversampling", "continuation", "beta_growth"), "FACTOR"),
    "traj": "FILE|SCHEME",
    "basis": "FILE|auto:K",
    "gate": "MOTION",
    "field_map": "FILE|auto",
    "fit": "MODEL",
    "phases": "N[,M]",
    "shape": "NX,NY[,NZ]",
    "voxel_size": "MM,MM,MM",
    "fov": "MM,MM[,MM]",
    "block": "SIDE[,SIDE...]",
}


def _help_of(field: Field[Any]) -> str:
    """Its purpose, its choices, and its default in brackets."""
    rule, text = field.metadata["rule"], str(field.metadata["help"])
    if rule.expects.startswith("one of"):
        text += f": {rule.expects.removeprefix('one of ')}"
    if field is METHOD_FIELDS.get(field.name):
        owners = {n: getattr(k, field.name) for n, k in METHODS.items() if field.name in k.names()}
        if len(set(owners.values())) > 1:
            listed = (f"{name}: {'auto' if v is None else v}" for name, v in owners.items())
            return f"{text} [{', '.join(listed)}]"
    return text if field.default is None or rule is SWITCH else f"{text} [{field.default}]"


def add_field_flags(
    parser: argparse.ArgumentParser,
    title: str,
    fields: Iterable[Field[Any]],
    other_flags: Mapping[str, str] | None = None,
) -> None:
    """A flag that is not given leaves no attribute, so the field's own default holds."""
    group = parser.add_argument_group(title)
    for field in fields:
        rule = field.metadata["rule"]
        kind: dict[str, Any] = {"metavar": _PLACEHOLDERS.get(field.name, rule.placeholder)}
        if rule is SWITCH:
            kind = {"action": argparse.BooleanOptionalAction}
        flags = filter(None, [(other_flags or {}).get(field.name), flag_of(field.name)])
        group.add_argument(
            *flags, dest=field.name, default=argparse.SUPPRESS, help=_help_of(field), **kind
        )


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    preparing = Preparation.described_fields()
    reading = (field for field in LoadOptions.described_fields() if field not in preparing)
    add_field_flags(parser, "reading the scan", reading)
    add_field_flags(parser, "preparing it", preparing)


def add_recon_flags(parser: argparse.ArgumentParser) -> None:
    add_reading_flags(parser)
    add_field_flags(parser, "running", RunOptions.described_fields())
    add_field_flags(parser, "fitting maps to the image", FitOptions.described_fields())
    common = Method.names()
    add_field_flags(
        parser,
        "every method (values are automatic, unless a default is shown)",
        map(METHOD_FIELDS.__getitem__, common),
    )
    added = {"group"}  # the flag for reading serves both
    for name, kind in METHODS.items():
        own = [field.name for field in kind.described_fields() if field.name not in common]
        shared = ", ".join(flag_of(field) for field in own if field in added)
        title = f"the method {name}" + f" (with {shared} above)" * bool(shared)
        add_field_flags(parser, title, (METHOD_FIELDS[f] for f in own if f not in added))
        added.update(own)


def given_options(
    arguments: argparse.Namespace, names: Iterable[str] = OPTION_NAMES
) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if hasattr(arguments, name)}
