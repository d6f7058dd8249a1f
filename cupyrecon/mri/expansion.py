"""A series that is held as a few coefficient images, and how the images of several sets combine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array, HostArray, Shape, squared


def combined_sets(images: Array, xp: Any = np) -> Array:
    """Of (frames, sets, *grid): the sets' root sum of squares, with the first one's phase."""
    if images.shape[1] == 1:
        return images[:, 0]
    scale = xp.maximum(xp.abs(images).max(), 1e-37)  # the data's own may not bear squaring
    magnitude = xp.sqrt(squared(images / scale).sum(axis=1)) * scale
    return (magnitude * xp.exp(1j * xp.angle(images[:, 0]))).astype(images.dtype)


@dataclass(frozen=True, eq=False)
class Expansion:
    """The series basis · coefficients. It is indexed by frame, and makes only what is asked for."""

    # (frames, order); or with two time axes, (second, frames, order). Simultaneous slices come
    # before those axes, and each has its own run of the coefficients.
    basis: HostArray
    coefficients: HostArray  # (order, sets, *grid)

    @property
    def shape(self) -> Shape:
        return (*self.basis.shape[:-1], *self.coefficients.shape[2:])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.coefficients.dtype

    def __len__(self) -> int:
        return len(self.basis)

    def __getitem__(self, frames: int | slice | HostArray | tuple[int | slice, ...]) -> HostArray:
        curves = self.basis[frames].astype(self.dtype)
        images = np.tensordot(curves.reshape(-1, curves.shape[-1]), self.coefficients, 1)
        return np.asarray(combined_sets(images)).reshape(*curves.shape[:-1], *images.shape[2:])

    def along_second_axis(self) -> list["Expansion"]:
        return [replace(self, basis=own) for own in self.basis]

    def viewed(self, view: Callable[[HostArray], HostArray]) -> "Expansion":
        """With its pixels rearranged. `view` may touch only the grid's axes, which come last."""
        return replace(self, coefficients=view(self.coefficients))
