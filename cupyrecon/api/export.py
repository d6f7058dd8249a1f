"""From a posed problem's unknown to the images that a caller gets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.api.run import COEFFICIENTS, SET_PREFIX, checked_initial
from cupyrecon.backend.foreign import like
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, Shape
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.problem import Posed


@dataclass(frozen=True)
class Export:
    posed: Posed
    time_shape: Shape  # of the series: its frames, after any second time axis
    original: Array  # images come back as this kind of array

    def _as_series(self, frames: Array) -> Array:
        outer = (len(frames),) if self.posed.subspace else self.time_shape
        return like(frames.reshape(*outer, *self.posed.crop), self.original)

    def image(self, x: Array) -> Array:
        x = self.posed.finished(x)
        if (subspace := self.posed.subspace) is None:
            return self._as_series(self.posed.to_image(x))
        basis = subspace.basis.reshape(*self.time_shape, -1).copy()  # the caller may change its own
        series = Expansion(basis, on_host(self.posed.to_sets(x)))
        return series if isinstance(self.original, np.ndarray) else like(series[:], self.original)

    def start(self, initial: Any) -> Array:
        """The unknown for an image that the caller gives."""
        posed = self.posed
        image = checked_initial(initial, (*self.time_shape, *posed.crop), posed.problem.backend)
        return posed.from_image(image.reshape(-1, *posed.crop))

    def parts(self, x: Array) -> dict[str, Array]:
        """With a basis, those of the sets are coefficient images too."""
        posed = self.posed
        if posed.encoding.sets == 1 and not posed.subspace:
            return {}
        x = posed.finished(x)
        sets = posed.to_sets(x).swapaxes(0, 1) if posed.encoding.sets > 1 else ()
        parts = {f"{SET_PREFIX}{n}": own.copy() for n, own in enumerate(sets, 1)}
        parts |= {COEFFICIENTS: posed.to_image(x)} if posed.subspace else {}
        return {name: self._as_series(images) for name, images in parts.items()}
