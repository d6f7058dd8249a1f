"""The result of simultaneous slices as one result for each, which is how files take them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.run import Result, held_image
from cupyrecon.backend.foreign import adopt, like
from cupyrecon.backend.location import on_host
from cupyrecon.mri.expansion import Expansion


def _slice_of(images: Any, number: int) -> Any:
    if not isinstance(images, Expansion):
        return None if images is None else images[number]
    order = len(images.coefficients) // len(images)
    own = slice(number * order, (number + 1) * order)
    return Expansion(images.basis[number, ..., own], images.coefficients[own])


def _slices(result: Result) -> list[Result]:
    """Each has the figures and warnings of the whole, and a share of its time."""
    placements, slices = result.placement.of_slices(), []
    for number, placement in enumerate(placements):
        image, basis = _slice_of(held_image(result), number), result.basis
        if isinstance(image, Expansion):
            basis = image.basis.reshape(-1, image.basis.shape[-1])
        arrays = {n: _slice_of(getattr(result, n), number) for n in ("sens", "motion", "field_map")}
        parts = {name: own[number] for name, own in result.parts.items()}
        shared: dict[str, Any] = {"basis": basis, "seconds": result.seconds / len(placements)}
        slices.append(
            replace(result, image=image, parts=parts, placement=placement, **arrays, **shared)
        )
    return slices


def one_for_each_slice(results: Sequence[Result]) -> list[Result]:
    """With each result of simultaneous slices replaced by theirs."""
    return [own for r in results for own in (_slices(r) if r.placement.multiband else [r])]


def _stacked(slices: Sequence[Any]) -> Any:
    if slices[0] is None:
        return None
    return like(np.stack([on_host(adopt(own, "the image")) for own in slices]), slices[0])


def rejoined(slices: Sequence[Result], whole: Result) -> Result:
    """The inverse of `one_for_each_slice` for one result, after its `slices` were changed."""
    if not whole.placement.multiband:
        return slices[0]
    arrays = {n: _stacked([getattr(own, n) for own in slices]) for n in ("image", "sens", "motion")}
    reports = [own.placement.registration for own in slices if own.placement.registration]
    largest = max(reports, key=lambda report: report["largest"], default=None)
    return replace(
        whole,
        **arrays,
        parts={name: _stacked([own.parts[name] for own in slices]) for name in slices[0].parts},
        warnings=tuple(dict.fromkeys(line for own in slices for line in own.warnings)),
        placement=replace(whole.placement, registration=largest),
    )
