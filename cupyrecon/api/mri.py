"""MRI reconstruction: k-space in, an image series out."""

import logging
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.evened import with_even_intensity
from cupyrecon.api.export import Export
from cupyrecon.api.memory import probe_bytes, run_bytes, within_memory
from cupyrecon.api.multiband import one_for_each_slice, rejoined
from cupyrecon.api.probing import probed, problem_of
from cupyrecon.api.registered import with_registered
from cupyrecon.api.run import NOT_DIFFERENTIATED, Callback, Result, Watch, changed, run_method
from cupyrecon.api.scans import (
    PreparedPart,
    calibrated,
    checked_part,
    field_map_for,
    maps_for,
    one_part,
    prepared,
)
from cupyrecon.backend import complex_dtype, select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import like, warn_of_lost_gradients
from cupyrecon.backend.terms import Kind, Shape
from cupyrecon.calibration.error import with_total_error
from cupyrecon.checks import check
from cupyrecon.checks.evidence import Evidence
from cupyrecon.compat.runs import as_in, earlier_run, edition_of, resolved_in
from cupyrecon.methods import Method, as_method
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.problem import Posed, pose
from cupyrecon.mri.scan import Scan
from cupyrecon.parameters import SWITCH, checked
from cupyrecon.prepare.empty import why_empty
from cupyrecon.quality.figures import Quality
from cupyrecon.quality.misfit import Fit
from cupyrecon.quality.scan_figures import acceleration

log = logging.getLogger("cupyrecon")


def _solve(
    scan: ScanPart, method: Method, initial: Any, watch: Watch, began: float, export: Export
) -> tuple[Result, Fit]:
    problem, facts = problem_of(export, initial), {"edition": scan.options.edition}
    result, fit = run_method(
        problem, method, export.image, watch, began, more_parts=export.parts, facts=facts
    )
    if export.posed.partial_fourier and "sparse" in result.parts:  # filling is not linear
        parts = {**result.parts, "low_rank": result.image - result.parts["sparse"]}
        result = changed(result, parts=parts)
    return result, fit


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
    field_map: Any = None,
    sample_times: Any = None,
    slice_phases: Any = None,
    method: Method | Mapping[str, Any] | None = None,
    backend: str | Backend = "auto",
    precision: str = "single",
    initial: Any = None,
    callback: Callback[Kind] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    probe: bool = False,
    register: bool = False,
    even_intensity: bool = False,
    **options: Any,
) -> Result[Kind]:
    """Reconstruct an image series from undersampled k-space, by compressed sensing.

    The signal model is that of SENSE: coil c measures y_c = M F (S_c · x) + noise in each frame x.
    S_c is the coil's sensitivity map, F the unitary centred Fourier transform, and M the sampling.
    The image minimises

        ½‖A x − y‖² + R(x),  with A = M F S,

    where the regulariser R is the method's. Its weights, and the maps, are estimated from the scan.

    kspace: the samples y. Cartesian k-space is (frames, coils, *grid), and non-Cartesian
        (frames, coils, *samples). It may also be an `Acquisition`, as `load` gives. The image comes
        back as the same kind of array, on the same device.
    mask: which samples were acquired. It broadcasts to (frames, *grid) or (frames, *samples). By
        default, the non-zero samples were. If its non-zero values differ, they are weights too.
    traj: the k-space trajectory of a non-Cartesian scan, (frames or 1, *samples, ndim). Its
        components are in the order of the image's axes.
    sens: the coil sensitivity maps S, (coils, *grid), or several sets of them for a body that folds
        over, (sets, coils, *grid). By default they are estimated from the scan.
    weights: how far each sample is trusted, shaped as the mask. A sample's misfit is multiplied by
        its weight before it is squared. Only ratios matter. Density compensation is built in.
    basis: a temporal subspace basis B, (frames, coefficients), or "auto:K" to learn K curves. Frame
        t is then Σₖ B[t, k] · image k, and `result.parts["coefficients"]` holds those images.
    shape: the image's grid, for a non-Cartesian scan. By default it is that of `sens`, or else the
        smallest that holds the trajectory.
    traj_units: "fov" for cycles per field of view (±n/2, the default), "pixel" for cycles per pixel
        (±0.5), or "radians" (±π).
    field_map: the off-resonance f in Hz, which gives a sample at the time t the further factor
        exp(−2πi f t) in each voxel. It is an array over the image's field of view, of any size;
        what `fit` returns, with its B0; or "auto", to estimate it. The times are `sample_times`,
        or the index along the readout times `dwell_seconds`. A raw file brings its own.
    sample_times: each sample's time in seconds, shaped as the mask.
    slice_phases: for slices that were excited together, each one's phase φ in radians. It
        broadcasts to (slices, frames, *samples), and a sample is Σ exp(iφ) · the slice's own.
        `sens` and the image then have a first axis for the slices, and `field_map` may. For the
        usual CAIPIRINHA patterns, pass `multiband=N` instead.
    method: the regulariser and its solver: `KtSLR()` by default, or the `params` of an earlier
        result.
    backend: where to compute: "auto", "cuda", "cuda:N", "cpu" or "numpy".
    precision: "single" (complex64) or "double" (complex128).
    initial: an image to start from. Thresholds then start at their final values, unless the method
        sets `continuation`.
    callback: called with a `Progress` after each iteration. If it returns True, the run stops.
    checkpoint: a file that the solver's state is saved to. A run that finds it resumes from it.
    checkpoint_seconds: the time between those saves.
    probe: also measure how much of a small lesion would survive, as `result.quality.retention`.
        That takes a second solve, or up to five for a small image, and does not change the image.
    register: also take the breath out, as `register` does. `result.parts["registered"]` is that
        series, and `result.motion` the field. The image itself does not change.
    even_intensity: take out the coils' shading, with one factor for all frames. It is found from
        the image, so two scans get different ones.
    options: the preprocessing options of `cupyrecon recon`, with underscores: `map_sets=2`,
        `correct_delays=False`, `dwell_seconds=4e-6`, `gate="cardiac"`. `gate` may also be a
        recorded signal, with a value for each readout.

    Returns a `Result`, whose image is (frames, *grid), or with two time axes
    (second, frames, *grid). It carries no gradient, and a tensor that requires one gets a warning.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> lines = np.random.default_rng(0).random((8, 1, 32)) < 0.4
    >>> mask = lines | (abs(np.arange(32) - 16) < 3)  # random lines, and the centre
    >>> kspace = cr.Encoding(series.shape, mask=mask)(series)
    >>> image = cr.reconstruct(kspace, mask=mask).image
    >>> bool(np.linalg.norm(image - series) < 0.05 * np.linalg.norm(series))
    True
    """
    began, watch = time.perf_counter(), Watch(callback, checkpoint, checkpoint_seconds)
    earlier, probe = earlier_run(checkpoint), checked("probe", probe, SWITCH)
    register = checked("register", register, SWITCH)
    even_intensity = checked("even_intensity", even_intensity, SWITCH)
    chosen, dtype = as_in(earlier, as_method(method)), complex_dtype(precision)
    arrays = {"mask": mask, "traj": traj, "sens": sens, "weights": weights, "basis": basis}
    arrays |= {"shape": shape, "traj_units": traj_units}
    arrays |= {"field_map": field_map, "sample_times": sample_times, "slice_phases": slice_phases}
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
    result = reconstruct_prepared(
        part, chosen, selected, dtype, watch, initial, original, probe=probe
    )
    if not (even_intensity or register):
        return result
    slices = one_for_each_slice([result])
    if even_intensity:
        slices = with_even_intensity(slices)
    if register:
        slices = with_registered(slices, selected, with_motion=True)
    return changed(rejoined(slices, result), seconds=time.perf_counter() - began)


def reconstruct_prepared(
    part: PreparedPart,
    method: Method,
    backend: Backend,
    dtype: np.dtype[Any],
    watch: Watch,
    initial: Any,
    original: Any,
    make_export: Callable[[Posed, Placement, int, Any], Export] = Export,
    *,
    probe: bool = False,
) -> Result:
    """The rest of `reconstruct`. Arrays come back as the kind that `original` is."""
    began, given = time.perf_counter() - part.seconds, part.given
    scan = calibrated(part.scan, method, backend, dtype)

    def job(active: Backend) -> Result:
        posed = pose(scan, active, dtype)
        if method.noise is None:
            posed = with_total_error(scan, posed)
        export = make_export(posed, scan.placement, len(scan.kspace), original)
        chosen = resolved_in(scan.options.recipe, method, problem_of(export, initial))
        result, fit = _solve(scan, chosen, initial, watch, began, export)
        chosen = as_in(result.params, chosen)  # with what the solver decided on the way
        evidence = Evidence(scan, posed, fit, given.sens is not None)
        if why_empty(given):
            quality = Quality(acceleration(scan, posed), None, np.zeros(export.time_shape))
        else:
            quality = replace(
                evidence.quality(export.time_shape),
                retention=probed(scan, export, chosen, initial, result, fit.x) if probe else None,
            )
        warnings = check(evidence, result.warnings)
        sens = like(maps_for(given, scan), original)
        result = changed(result, field_map=field_map_for(scan))
        return changed(result, warnings=warnings, sens=sens, basis=scan.basis, quality=quality)

    needed = run_bytes(scan, method, dtype, backend) + probe * probe_bytes(scan, dtype)
    result = within_memory(backend, needed, job)
    for line in result.warnings:
        log.warning("%s", line)
    placement = replace(scan.placement, crop=given.placement.crop)
    return changed(result, placement=placement, seconds=time.perf_counter() - began)
