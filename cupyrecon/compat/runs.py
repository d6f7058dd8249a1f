"""Repeating or resuming a run that an earlier release made."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.location import on_host
from cupyrecon.compat.recipes import EDITION, Recipe
from cupyrecon.methods import KtSLR, Method, defaults
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.part import ScanPart
from cupyrecon.operators.base import LeastSquares
from cupyrecon.solvers.checkpoint import stored_parameters


def edition_of(params: object) -> dict[str, Any]:
    """{"edition": n} for the params of a run, and nothing for a method's parameters alone.

    Only a run has a scale, or in a checkpoint a shape. Release 0.1.0 named no edition.
    """
    if isinstance(params, Mapping) and {"edition", "scale", "shape"} & set(params):
        return {"edition": params.get("edition", 1)}
    return {}


def upgraded_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in a record of any release, in today's terms."""
    if "edition" in settings:
        return dict(settings)
    # Release 0.1.0 corrected delays only if asked, and listed that default as false.
    return {**settings, "edition": 1, "correct_delays": settings.get("correct_delays") or None}


def earlier_run(checkpoint: str | os.PathLike[str] | None) -> dict[str, Any]:
    """The params that a run takes over from `checkpoint`: all, if that is of an earlier edition.

    Otherwise only the noise. It is a small difference of large sums, in which backends differ.
    """
    params = {} if checkpoint is None else stored_parameters(Path(checkpoint))
    if edition_of(params).get("edition", EDITION) != EDITION:
        return params
    return {name: params[name] for name in ("method", "noise") if name in params}


def as_in(earlier: Mapping[str, Any], method: Method) -> Method:
    """`method`, with its automatic values as that earlier run chose them."""
    if earlier.get("method") != method.name:
        return method
    automatic = (
        f.name for f in method.described_fields() if getattr(method, f.name) in (None, "auto")
    )
    return replace(method, **{name: earlier[name] for name in automatic if name in earlier})


def resolved_in(recipe: Recipe, method: Method, problem: LeastSquares) -> Method:
    """`method.resolved`, with the solver and smoothing that this edition chooses."""
    if not isinstance(method, KtSLR):
        return method.resolved(problem)
    if recipe.smooths_full_scans:
        method = method.filled(smoothing=1.0)
    if recipe.paces_series:
        return method.resolved(problem)
    # A shorter run of that solver would end while its iterates still oscillate.
    rules = replace(defaults.RULES, heavy_solver="heavy-ball", fewest_heavy_ball_iterations=32)
    return method.resolved_by(rules, problem)


def _is_same(loaded: Any, own: Any) -> bool:
    """Of two values of a field. The caller's `own` may be any kind of array."""
    if isinstance(loaded, np.ndarray) and own is not None:
        return np.array_equal(loaded, on_host(adopt(own, "an array of the scan")))
    return type(loaded) is type(own) and bool(loaded == own)


def in_edition(part: ScanPart, edition: int) -> ScanPart:
    """A part that `load` gave, read again if it is to run in another edition.

    The caller's changes to it are kept. If those are to k-space, it is not read again.
    """
    if part.origin is None or edition == part.options.edition:
        return part
    as_loaded, wanted = (part.origin.reload(own) for own in (part.options.edition, edition))
    if as_loaded is None or wanted is None:
        return part
    arrays = {field.name: getattr(part, field.name) for field in fields(Acquisition)}
    changes = {
        name: own for name, own in arrays.items() if not _is_same(getattr(as_loaded, name), own)
    }
    if "kspace" in changes:
        return part
    return replace(wanted, **changes).with_placement(index=part.placement.index)
