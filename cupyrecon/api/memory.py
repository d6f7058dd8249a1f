"""How much memory a run needs, and keeping it within what there is."""

import copy
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Shape, as_sets, real_dtype
from cupyrecon.errors import RunError, TooLargeError
from cupyrecon.gating.bins import USUAL_PHASES
from cupyrecon.methods import Method
from cupyrecon.mri.options import motions_in
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import separate_bins
from cupyrecon.mri.readouts import along_readout
from cupyrecon.operators.phase_terms import phase_terms
from cupyrecon.prepare.frames import spokes_to_cut
from cupyrecon.resources import format_bytes

log = logging.getLogger("cupyrecon")
T = TypeVar("T")

_MEMORY_TRIES = 4
# From the peak memory of whole commands, on scans of 1 to 32 coils, which took 43% to 95% of the
# estimate. Off the grid, a sample also has its position and weights, in several layouts.
_COPIES_ON_GRID, _COPIES_OFF_GRID, _BYTES_PER_COORDINATE = 2, 3, 80
_KEPT_WHILE_PROBING = 5  # series: Aᴴy, the unknown, its image twice, and a part
_REGISTERING = 8  # real series: the magnitudes at each stage of the flow, and then the result
_USUAL_TIME_TERMS = 12  # for spirals of 12 ms in a field that spans 220 Hz
_USUAL_FIELD = 1.4  # times the field of view, where a grid is widened


def _solved_images(scan: ScanPart) -> int:
    """`scan.order`; or at most what that becomes, if the frames are still to be made."""
    options, spokes = scan.options, spokes_to_cut(scan)
    if scan.has_basis or scan.placement.gating is not None:
        return scan.order
    frames = 1 if options.asks_for_gating else scan.order
    if spokes and scan.traj is not None:
        frames = max(1, scan.taken.size // scan.taken.shape[along_readout(scan)] // spokes)
    if options.asks_for_gating:
        usual = [USUAL_PHASES[motion] for motion in motions_in(str(options.gate)) or USUAL_PHASES]
        stated = options.phases or ()
        frames *= math.prod([*stated, *usual[len(stated) :]])
    return frames


def _terms(scan: ScanPart) -> int:
    """Of its normal operator; or about so many, if its physics is still to be settled."""
    physics, taken = scan.physics, np.ones((1,) * (scan.kspace.ndim - 1), bool)
    if physics.sample_times is None:
        physics = replace(physics, field_map=None)
    known = len(phase_terms(physics, taken, len(scan.grid))[0].terms) if not physics.is_plain else 1
    has_no_map = physics.field_map is None and (
        scan.options.estimates_field or scan.physics.field_map is not None
    )
    return known * (scan.slices // physics.slices) * (_USUAL_TIME_TERMS if has_no_map else 1)


def _problem_bytes(scan: ScanPart, series: int, dtype: np.dtype[Any]) -> int:
    """Of a posed scan, and so many arrays of its unknown's size."""
    frames, coils, grid = _solved_images(scan), scan.kspace.shape[1], scan.grid
    bins = separate_bins(scan) if scan.options.learnt_curves else 1
    frames *= bins if scan.basis is None else 1
    spectra = frames**2 // bins if scan.has_basis else frames
    sets = scan.slices if scan.sens is None else len(as_sets(scan.sens, grid))
    images, terms = sets * (series * frames + 4 * coils), _terms(scan)
    if terms > 1:  # each has maps and spectra of its own
        images += sets * (frames + 2 * terms * coils) + (scan.traj is None) * terms * spectra
    if scan.traj is not None:  # Toeplitz spectra in two layouts, and the NUFFT's grids
        images += 2 ** len(grid) * (1.5 * terms * spectra + 4) + 2 * 4 ** len(grid)
    if scan.has_basis:  # all its images pass through a coil's FFTs together
        images += frames * (8 * sets + (2 * coils if scan.traj is None else 4 * 2 ** len(grid)))
    return int(images * math.prod(grid) * dtype.itemsize)


def job_bytes(scan: ScanPart, method: Method, dtype: np.dtype[Any]) -> int:
    """The memory that a run needs beside its samples and the backend's work space."""
    return _problem_bytes(scan, method.working_series(), dtype)


def probe_bytes(scan: ScanPart, dtype: np.dtype[Any]) -> int:
    """What the probe adds: a copy of the samples, and the first problem with its solution."""
    return int(scan.kspace.nbytes + _problem_bytes(scan, _KEPT_WHILE_PROBING, dtype))


def registration_bytes(series: Shape, dtype: DTypeLike, *, whole_field: bool) -> int:
    """To register a series of this shape. A `whole_field` is returned at every voxel."""
    copies = _REGISTERING + whole_field * (len(series) - 1)
    return copies * math.prod(series) * real_dtype(dtype).itemsize


def most_registration_bytes(scan: ScanPart, dtype: np.dtype[Any]) -> int:
    """`registration_bytes` for the images of an unsolved part, or for the stack that it is of."""
    frames = max(_solved_images(scan), len(scan.kspace) * scan.has_basis)
    slices = scan.placement.stack[1] if scan.placement.stack else 1
    return registration_bytes((frames, *scan.grid, slices), dtype, whole_field=False)


def most_job_bytes(scan: ScanPart, method: Method, dtype: np.dtype[Any]) -> int:
    """`job_bytes` before calibration, with room for a usual widening or a second set of maps."""
    room = 1.0 if scan.traj is None else (scan.options.widen or _USUAL_FIELD) ** len(scan.grid)
    if scan.sens is None and scan.kspace.shape[1] > 1:
        room *= scan.options.map_sets or (2 if scan.traj is None else 1)
    return int(room * job_bytes(scan, method, dtype))


def sample_bytes(scan: ScanPart) -> int:
    """The host's memory for the samples of a part that is not yet prepared, and their copies."""
    if scan.traj is None:
        return int(_COPIES_ON_GRID * scan.kspace.nbytes)
    each = _BYTES_PER_COORDINATE * len(scan.grid)
    return int(_COPIES_OFF_GRID * scan.kspace.nbytes + each * scan.taken.size)


def run_bytes(scan: ScanPart, method: Method, dtype: np.dtype[Any], backend: Backend) -> int:
    """`job_bytes`, and what the backend's libraries take for themselves."""
    transformed = scan.grid if scan.traj is None else [2 * size for size in scan.grid]
    together = scan.order if scan.has_basis else 1
    return job_bytes(scan, method, dtype) + backend.library_bytes((together, *transformed), dtype)


def within_memory(backend: Backend, needed: int, job: Callable[[Backend], T]) -> T:
    """Run `job` if it will fit, and again in smaller chunks if memory runs out all the same."""
    backend = copy.copy(backend)
    with backend.active():
        free = backend.free_memory()
        shortage = (
            f"this job needs about {format_bytes(needed)} of memory on {backend.describe()}, and"
            f" {format_bytes(free)} is free. Use fewer frames or coils, a smaller matrix, or"
            " another backend or machine"
        )
        if needed > free:
            raise TooLargeError(shortage)
        backend.work_bytes = min(backend.work_bytes, max(1, (free - needed) // 2))
        for _ in range(_MEMORY_TRIES):
            try:
                return job(backend)
            except (MemoryError, RuntimeError) as error:
                if not isinstance(error, RunError) and (cause := backend.fault()):
                    raise RunError(
                        f"{backend.describe()} has failed, and only a new process can use it"
                        f" again: {cause}"
                    ) from error
                if not backend.is_out_of_memory(error):
                    raise
                log.info("out of memory; trying smaller chunks")
            backend.work_bytes //= 8  # out here, the failed try's arrays have been dropped
            backend.release()
    raise RunError(f"out of memory, even in small chunks: {shortage}")
