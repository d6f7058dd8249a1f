"""MRI reconstruction: k-space in, an image series out."""

import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.run import (
    Callback,
    Result,
    Watch,
    checked_initial,
    complex_dtype,
    run_method,
    within_memory,
)
from cupyrecon.backend import select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import like
from cupyrecon.backend.terms import Array, Shape
from cupyrecon.calibration import with_maps
from cupyrecon.errors import InputError
from cupyrecon.methods import Method, as_method
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.problem import pose
from cupyrecon.mri.scan import Scan


def as_acquisition(kspace: Any, **given: Any) -> Acquisition:
    """An acquisition, from arrays or from what `load` gives, with the `given` values on top."""
    if isinstance(kspace, Scan):
        if len(kspace) > 1:
            raise InputError(
                f"this scan has {len(kspace)} parts. Reconstruct each: for part in scan"
            )
        kspace = kspace[0]
    acquisition = kspace if isinstance(kspace, Acquisition) else Acquisition(kspace)
    return replace(acquisition, **{name: v for name, v in given.items() if v is not None})


def job_bytes(acquisition: Acquisition, method: Method, dtype: np.dtype[Any]) -> int:
    """The memory that a run needs beside k-space itself and the backend's work space."""
    (frames, coils), grid = acquisition.kspace.shape[:2], acquisition.grid
    images = method.working_series() * frames + 4 * coils
    if acquisition.traj is not None:  # Toeplitz spectra in two layouts, and the NUFFT's grids
        images += 2 ** len(grid) * (1.5 * frames + 4) + 2 * 4 ** len(grid)
    return int(images * math.prod(grid) * dtype.itemsize)


def reconstruct(
    kspace: Any,
    *,
    mask: Any = None,
    traj: Any = None,
    sens: Any = None,
    shape: Shape | None = None,
    traj_units: str | None = None,
    method: Method | Mapping[str, Any] | None = None,
    backend: str | Backend = "auto",
    precision: str = "single",
    initial: Any = None,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """Recover the series x, (frames, *grid), from y = F(S x), where F is the unitary centred DFT.

    kspace: (frames, coils, *grid) on a grid, or (frames, coils, *samples) with `traj`; or a part
        of what `load` returns. The image comes back as the same kind of array, on the same device.
    mask: the samples that were taken; it broadcasts to (frames, *grid) or (frames, *samples).
        On a grid the default is the non-zero ones.
    traj: (frames or 1, *samples, ndim), with components in the grid's axis order.
    sens: coil maps S, (coils, *grid). Without them, ESPIRiT estimates them.
    shape: the grid, for a trajectory. The default is that of `sens`, or the trajectory's extent.
    traj_units: "fov" (±n/2, the default), "pixel" (±0.5) or "radians" (±π).
    method: `KtSLR()` by default; or the `params` of an earlier result.
    backend: "auto", "cuda", "cuda:N", "cpu" or "numpy".
    precision: "single" (complex64) or "double" (complex128).
    initial: an image to start from, which also turns continuation off unless it is set.
    callback: called with a `Progress` after each iteration; returning True stops the run.
    checkpoint: a file, written every `checkpoint_seconds`. A run that finds it resumes from it.
    """
    began, watch = time.perf_counter(), Watch(callback, checkpoint, checkpoint_seconds)
    chosen, dtype = as_method(method), complex_dtype(precision)
    given = as_acquisition(
        kspace, mask=mask, traj=traj, sens=sens, shape=shape, traj_units=traj_units
    )
    acquisition = given.checked()

    def job(backend: Backend) -> Result:
        posed = pose(*with_maps(acquisition, backend), backend, dtype)
        problem = posed.problem
        if initial is not None:
            image_shape = (problem.shape[0], *(posed.crop or acquisition.grid))
            problem = replace(
                problem, start=posed.from_image(checked_initial(initial, image_shape, backend))
            )

        def export(x: Array) -> Array:
            return like(posed.to_image(x), given.kspace)

        return replace(run_method(problem, chosen, export, watch, began), placement=given.placement)

    return within_memory(
        select_backend(backend, acquisition.kspace), job_bytes(acquisition, chosen, dtype), job
    )
