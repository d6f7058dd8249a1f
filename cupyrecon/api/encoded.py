"""`solve` for an `Encoding`: the way of `reconstruct`, with the samples and the grid left alone."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cupyrecon.api.export import Export
from cupyrecon.api.mri import reconstruct_prepared
from cupyrecon.api.run import Result, Watch, checked_initial
from cupyrecon.api.scans import PreparedPart
from cupyrecon.backend import select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, like
from cupyrecon.backend.location import device_of
from cupyrecon.backend.terms import Array, HostArray, Shape, complex_of, real_dtype
from cupyrecon.methods import Method
from cupyrecon.mri.options import Preparation
from cupyrecon.mri.part import ScanPart, Stage
from cupyrecon.toolbox.encoding import Encoding, planner_of
from cupyrecon.toolbox.operands import backend_for


@dataclass(frozen=True)
class UnknownExport(Export):
    """The image is x as the encoding takes it: each set's, and a basis's coefficients."""

    image_shape: Shape

    def _by_set(self, image: Array) -> Array:
        """A view, (slices, sets, frames, *grid), of the problem's sets: none that is all 0."""
        series, encoding = self.image_shape[-1 - len(self.posed.crop) :], self.posed.encoding
        return image.reshape(encoding.slices, -1, *series)[:, : encoding.sets // encoding.slices]

    def unknown_of(self, image: Array) -> Array:
        """The problem's, for an image as the encoding takes it."""
        sets = self._by_set(image)
        return self.posed.from_sets(sets.reshape(-1, *sets.shape[2:]).swapaxes(0, 1))

    def as_encoded(self, sets: Array) -> Array:
        """The image that has these sets, (frames, sets, *grid)."""
        image = self.posed.problem.backend.xp.zeros(self.image_shape, sets.dtype)
        own = self._by_set(image)
        own[...] = sets.swapaxes(0, 1).reshape(own.shape)
        return image

    def image(self, x: Array) -> Array:
        return like(self.as_encoded(self.posed.to_sets(x)), self.original)

    def parts(self, x: Array) -> dict[str, Array]:
        return {}

    def start(self, initial: Any) -> Array:
        image = checked_initial(initial, self.image_shape, self.posed.problem.backend)
        return self.unknown_of(image)


def _unweighted(data: Array, weights: HostArray) -> Array:
    """An encoding's weights are in its data already, and a scan's are still to be applied."""
    inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    home = backend_for("auto", device_of(data), "the data")
    with home.active():
        return data * home.to_device(inverse[:, None], real_dtype(complex_of(data)))


def encoded_part(
    encoding: Encoding, data: Any, backend: str | Backend
) -> tuple[PreparedPart, Backend]:
    """The scan that the encoding and its data make, and the backend to solve it on."""
    planner, values = planner_of(encoding), adopt(data, "the data")
    own_backend, sampling = planner.choose_backend(data, "the data"), planner.sampling
    selected = select_backend(own_backend if backend == "auto" else backend, values)
    # The result hands the maps and the basis to the caller, so both are copied.
    maps, model = planner.maps(), sampling.model
    basis = None if model.subspace is None else model.subspace.basis.copy()
    with selected.active():
        maps = None if maps is None else selected.to_device(maps).copy()
        if model.physics.slice_phases is not None:  # one coil then sees every slice alike
            maps = (
                np.ones((model.physics.slices, 1, *model.grid), np.complex64)
                if maps is None
                else maps
            )
            maps = maps.reshape(model.physics.slices, -1, *maps.shape[1:])
    scan = ScanPart(
        values if sampling.weights is None else _unweighted(values, sampling.weights),
        mask=sampling.mask,
        traj=model.traj,
        sens=maps,
        shape=model.grid,
        traj_units="fov",
        weights=sampling.weights,
        basis=basis,
        physics=model.physics,
        options=Preparation(widen=1),
        stage=Stage(is_prepared=True),
    )
    return PreparedPart.of(scan, selected), selected


def solve_encoded(
    encoding: Encoding,
    data: Any,
    method: Method,
    backend: str | Backend,
    dtype: np.dtype[Any],
    watch: Watch,
    initial: Any,
) -> Result:
    part, selected = encoded_part(encoding, data, backend)
    export = partial(UnknownExport, image_shape=encoding.image_shape)
    return reconstruct_prepared(part, method, selected, dtype, watch, initial, data, export)
