"""Repeating or resuming a run that an earlier release made."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cupyrecon.compat.recipes import EDITION
from cupyrecon.methods import Method
from cupyrecon.solvers.checkpoint import stored_parameters


def edition_of(params: object) -> dict[str, Any]:
    """{"edition": n} for the params of a run, and nothing for a method's parameters alone.

    Only a run has a scale, or in a checkpoint a shape. Release 0.1.0 named no edition.
    """
    if isinstance(params, Mapping) and {"edition", "scale", "shape"} & set(params):
        return {"edition": params.get("edition", 1)}
    return {}


def earlier_run(checkpoint: str | os.PathLike[str] | None) -> dict[str, Any]:
    """The params in `checkpoint`, if that is of an earlier edition."""
    params = {} if checkpoint is None else stored_parameters(Path(checkpoint))
    return params if edition_of(params).get("edition", EDITION) != EDITION else {}


def as_in(earlier: Mapping[str, Any], method: Method) -> Method:
    """`method`, with its automatic values as that earlier run chose them."""
    if earlier.get("method") != method.name:
        return method
    automatic = (
        f.name for f in method.described_fields() if getattr(method, f.name) in (None, "auto")
    )
    return replace(method, **{name: earlier[name] for name in automatic if name in earlier})
