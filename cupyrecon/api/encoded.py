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
from cupyrecon.errors import InputError
from cupyrecon.methods import Method
from cupyrecon.mri.options import Preparation
from cupyrecon.mri.part import ScanPart, Stage
from cupyrecon.toolbox.encoding import Encoding, planner_of
from cupyrecon.toolbox.operands import backend_for


@dataclass(frozen=True)
class _UnknownExport(Export):
    """The image is x as the encoding takes it: each set's, and a basis's coefficients."""

    image_shape: Shape

    def _by_set(self, image: Array) -> Array:
        """A view, (frames, sets, *grid), of those sets that the problem has: none that is all 0."""
        series = self.image_shape[-1 - len(self.posed.crop) :]
        return image.reshape(-1, *series).swapaxes(0, 1)[:, : self.posed.encoding.sets]

    def image(self, x: Array) -> Array:
        image = self.posed.problem.backend.xp.zeros(self.image_shape, x.dtype)
        self._by_set(image)[...] = self.posed.to_sets(x)
        return like(image, self.original)

    def parts(self, x: Array) -> dict[str, Array]:
        return {}

    def start(self, initial: Any) -> Array:
        image = checked_initial(initial, self.image_shape, self.posed.problem.backend)
        return self.posed.from_sets(self._by_set(image))


def _unweighted(data: Array, weights: HostArray) -> Array:
    """An encoding's weights are in its data already, and a scan's are still to be applied."""
    inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    home = backend_for("auto", device_of(data), "the data")
    with home.active():
        return data * home.to_device(inverse[:, None], real_dtype(complex_of(data)))


def solve_encoded(
    encoding: Encoding,
    data: Any,
    shape: Shape | None,
    method: Method,
    backend: str | Backend,
    dtype: np.dtype[Any],
    watch: Watch,
    initial: Any,
) -> Result:
    planner, values = planner_of(encoding), adopt(data, "the data")
    if values.shape != encoding.data_shape:
        raise InputError(
            f"the data has shape {values.shape}, but the Encoding gives {encoding.data_shape}"
        )
    if shape is not None and tuple(shape) != encoding.image_shape:
        raise InputError(f"shape is {shape}, but the Encoding takes {encoding.image_shape}")
    own_backend, sampling = planner.choose_backend(data, "the data"), planner.sampling
    selected = select_backend(own_backend if backend == "auto" else backend, values)
    # The result hands the maps and the basis to the caller, so both are copied.
    maps, model = planner.maps(), sampling.model
    basis = None if model.subspace is None else model.subspace.basis.copy()
    with selected.active():
        maps = None if maps is None else selected.to_device(maps).copy()
    scan = ScanPart(
        values if sampling.weights is None else _unweighted(values, sampling.weights),
        mask=sampling.mask,
        traj=model.traj,
        sens=maps,
        shape=model.grid,
        traj_units="fov",
        weights=sampling.weights,
        basis=basis,
        options=Preparation(widen=1),
        stage=Stage(is_prepared=True),
    )
    export = partial(_UnknownExport, image_shape=encoding.image_shape)
    part = PreparedPart.of(scan, selected)
    return reconstruct_prepared(part, method, selected, dtype, watch, initial, data, export)
