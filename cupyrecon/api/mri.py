"""MRI reconstruction: k-space in, an image series out."""

import logging
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.export import Export
from cupyrecon.api.memory import run_bytes, within_memory
from cupyrecon.api.run import NOT_DIFFERENTIATED, Callback, Result, Watch, changed, run_method
from cupyrecon.api.scans import PreparedPart, calibrated, checked_part, maps_for, one_part, prepared
from cupyrecon.backend import complex_dtype, select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import like, warn_of_lost_gradients
from cupyrecon.backend.terms import Kind, Shape
from cupyrecon.calibration.error import with_total_error
from cupyrecon.checks import check
from cupyrecon.checks.evidence import Evidence
from cupyrecon.compat.runs import as_in, earlier_run, edition_of
from cupyrecon.methods import Method, as_method
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import Posed, pose
from cupyrecon.mri.scan import Scan

log = logging.getLogger("cupyrecon")


def _solve(
    scan: ScanPart, method: Method, initial: Any, watch: Watch, began: float, export: Export
) -> Result:
    start = None if initial is None else export.start(initial)
    problem = replace(export.posed.problem, start=start, original=export.original)
    facts = {"edition": scan.options.edition}
    return run_method(
        problem, method, export.image, watch, began, more_parts=export.parts, facts=facts
    )


def reconstruct(
    kspace: Kind | Acquisition[Kind] | Scan[Kind],
    *,
    mask: Any = None,
    traj: Any = None,
    sens: Any = None,
    weights: Any = None,
    basis: Any = None,
    shape: Shape | None = None,
    traj_units: str | None = None,
    method: Method | Mapping[str, Any] | None = None,
    backend: str | Backend = "auto",
    precision: str = "single",
    initial: Any = None,
    callback: Callback[Kind] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    **options: Any,
) -> Result[Kind]:
    """Recover the series x, (frames, *grid), from y = F(S x), where F is the unitary centred DFT.

    kspace: (frames, coils, *grid) on a grid, or (frames, coils, *samples) with `traj`; or a part
        of what `load` returns. The image comes back as the same kind of array, on the same device.
    mask: the samples that were taken; it broadcasts to (frames, *grid) or (frames, *samples).
        The default is the non-zero ones. If its non-zero values differ, they are weights too.
    traj: (frames or 1, *samples, ndim), with components in the grid's axis order.
    sens: coil maps S, (coils, *grid), or several sets of them, (sets, coils, *grid). Without them,
        they are estimated from the scan.
    weights: how far each sample is trusted, shaped as the mask. Its misfit is multiplied by this
        before it is squared. Only their ratios matter.
    basis: curves (frames, coefficients) that the series is a mix of, or "auto:K" to learn K of
        them. `result.parts["coefficients"]` holds their images, and the series is made from those
        when `result.image` is first used.
    shape: the grid, for a trajectory. The default is that of `sens`, or the trajectory's extent.
    traj_units: "fov" (±n/2, the default), "pixel" (±0.5) or "radians" (±π).
    method: `KtSLR()` by default; or the `params` of an earlier result.
    backend: "auto", "cuda", "cuda:N", "cpu" or "numpy".
    precision: "single" (complex64) or "double" (complex128).
    initial: an image to start from, which also turns continuation off unless it is set.
    callback: called with a `Progress` after each iteration; returning True stops the run.
    checkpoint: a file, written every `checkpoint_seconds`. A run that finds it resumes from it.
    options: those of `cupyrecon recon` for preparing a scan, with underscores: `map_sets=2`,
        `correct_delays=False`, `coils=8`, `gate="cardiac"`. `gate` may also be a signal, with a
        value for each readout. With two time axes the image is (second, frames, *grid).

    The result carries no gradient, and a tensor that requires one gets a warning.
    """
    began, watch = time.perf_counter(), Watch(callback, checkpoint, checkpoint_seconds)
    earlier = earlier_run(checkpoint)
    chosen, dtype = as_in(earlier, as_method(method)), complex_dtype(precision)
    arrays = {"mask": mask, "traj": traj, "sens": sens, "weights": weights, "basis": basis}
    arrays |= {"shape": shape, "traj_units": traj_units}
    source = one_part(kspace) if isinstance(kspace, Scan) else kspace
    given = checked_part(source, arrays, edition_of(earlier or method) | options)
    original = source.kspace if isinstance(source, Acquisition) else source
    inputs = {"k-space": original, "initial": initial} | arrays
    if isinstance(source, Acquisition) and sens is None:
        inputs["sens"] = source.sens
    warn_of_lost_gradients(inputs, NOT_DIFFERENTIATED)
    selected = select_backend(backend, given.kspace)
    selected.compile_ahead(dtype)
    part = PreparedPart(given, prepared(given, selected), time.perf_counter() - began)
    return reconstruct_prepared(part, chosen, selected, dtype, watch, initial, original)


def reconstruct_prepared(
    part: PreparedPart,
    method: Method,
    backend: Backend,
    dtype: np.dtype[Any],
    watch: Watch,
    initial: Any,
    original: Any,
    make_export: Callable[[Posed, Shape, Any], Export] = Export,
) -> Result:
    """The rest of `reconstruct`. Arrays come back as the kind that `original` is."""
    began, given = time.perf_counter() - part.seconds, part.given
    scan = calibrated(part.scan, method, backend, dtype)

    def job(active: Backend) -> Result:
        posed = pose(scan, active, dtype)
        if method.noise is None:
            posed = with_total_error(scan, posed)
        export = make_export(posed, scan.placement.time_shape(len(scan.kspace)), original)
        result = _solve(scan, method, initial, watch, began, export)
        warnings = check(Evidence(scan, posed, result.residual, given.sens is not None))
        sens = like(maps_for(given, scan), original)
        return changed(result, warnings=warnings, sens=sens, basis=scan.basis)

    result = within_memory(backend, run_bytes(scan, method, dtype, backend), job)
    for line in result.warnings:
        log.warning("%s", line)
    placement = replace(scan.placement, crop=given.placement.crop)
    return changed(result, placement=placement, seconds=time.perf_counter() - began)
