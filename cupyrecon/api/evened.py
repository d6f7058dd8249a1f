"""A scan's results with the coils' shading taken out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.run import Result, held_image, image_shape
from cupyrecon.api.volumes import groups_of
from cupyrecon.backend.foreign import adopt, like
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray
from cupyrecon.calibration.shading import evening_factor
from cupyrecon.mri.acquisition import with_edges_repeated
from cupyrecon.mri.expansion import Expansion

_MOST_FRAMES = 32  # of a basis, that are expanded for the mean


def _mean_magnitude(result: Result) -> HostArray:
    image, grid = held_image(result), image_shape(result)[1]
    if isinstance(image, Expansion):
        curves = image.basis.reshape(-1, image.basis.shape[-1])
        image = replace(image, basis=curves[:: -(-len(curves) // _MOST_FRAMES)])[:]
    return np.asarray(np.abs(on_host(adopt(image, "the image"))).reshape(-1, *grid).mean(axis=0))


def _times(images: Any, factor: HostArray) -> Any:
    if isinstance(images, Expansion):
        return images.viewed(lambda own: own * factor)
    return like(on_host(adopt(images, "the image")) * factor, images)


def _evened(result: Result, factor: HostArray) -> Result:
    """The coil maps take the shading, so that they and the image still give the k-space."""
    sens = result.sens
    if sens is not None:
        sens = _times(sens, 1 / with_edges_repeated(factor, sens.shape[-factor.ndim :]))
    parts = {name: _times(own, factor) for name, own in result.parts.items()}
    return replace(result, image=_times(held_image(result), factor), parts=parts, sens=sens)


def with_even_intensity(results: Sequence[Result]) -> list[Result]:
    """All frames, echoes and sets of a slice, or of a stack, share one factor. So no curve changes
    its shape."""
    done: dict[int, Result] = {}
    for volumes in groups_of(results):
        means = np.sum(
            [[_mean_magnitude(results[n]) for n in volume] for volume in volumes], axis=0
        )
        if len(means) == 1:
            factors = [evening_factor(means[0])]
        else:
            factors = list(np.moveaxis(evening_factor(np.moveaxis(means, 0, -1)), -1, 0))
        for volume in volumes:
            done |= {n: _evened(results[n], own) for n, own in zip(volume, factors, strict=True)}
    return [done[number] for number in range(len(results))]
