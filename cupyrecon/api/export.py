"""From a posed problem's unknown to the images that a caller gets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.api.run import COEFFICIENTS, SET_PREFIX, checked_initial
from cupyrecon.backend.foreign import like
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, Shape
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.problem import Posed


@dataclass(frozen=True)
class Export:
    posed: Posed
    placement: Placement
    frames: int
    original: Array  # images come back as this kind of array

    @property
    def time_shape(self) -> Shape:
        return self.placement.time_shape(self.frames)

    @property
    def _outer_shape(self) -> Shape:
        return self.placement.outer_shape(self.frames)

    def _as_series(self, frames: Array) -> Array:
        outer = self._outer_shape
        if self.posed.subspace:
            outer = (*outer[: bool(self.placement.multiband)], self.posed.subspace.order)
        return like(frames.reshape(*outer, *self.posed.crop), self.original)

    def image(self, x: Array) -> Array:
        x = self.posed.finished(x)
        if (subspace := self.posed.subspace) is None:
            return self._as_series(self.posed.to_image(x))
        # Each slice has coefficients of its own. It is a copy, as the caller may change its basis.
        basis = np.kron(np.eye(self.posed.encoding.slices, dtype=bool), subspace.basis)
        series = Expansion(basis.reshape(*self._outer_shape, -1), on_host(self.posed.to_slices(x)))
        return series if isinstance(self.original, np.ndarray) else like(series[:], self.original)

    def start(self, initial: Any) -> Array:
        """The unknown for an image that the caller gives."""
        posed = self.posed
        image = checked_initial(initial, (*self._outer_shape, *posed.crop), posed.problem.backend)
        return posed.from_image(image.reshape(-1, *posed.crop))

    def parts(self, x: Array) -> dict[str, Array]:
        """With a basis, those of the sets are coefficient images too."""
        posed = self.posed
        has_sets = posed.encoding.sets > posed.encoding.slices
        if not has_sets and not posed.subspace:
            return {}
        x = posed.finished(x)
        sets = posed.to_slices(x).swapaxes(0, 1) if has_sets else ()
        parts = {f"{SET_PREFIX}{n}": own.copy() for n, own in enumerate(sets, 1)}
        parts |= {COEFFICIENTS: posed.to_image(x)} if posed.subspace else {}
        return {name: self._as_series(images) for name, images in parts.items()}
