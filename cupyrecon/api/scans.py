"""From the arguments of `reconstruct` and `tune` to a scan that is ready to be posed."""

import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.api.run import within_memory
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, as_sets
from cupyrecon.calibration import calibrate
from cupyrecon.calibration.curves import require_basis_fits
from cupyrecon.compat.recipes import EDITION
from cupyrecon.errors import InputError
from cupyrecon.methods import Method
from cupyrecon.mri.acquisition import Acquisition, centre_slices
from cupyrecon.mri.coils import mix_coils
from cupyrecon.mri.options import CARDIAC, RESPIRATORY, Preparation, motions_in
from cupyrecon.mri.physiology import GivenSignal, Physiology
from cupyrecon.mri.scan import Scan
from cupyrecon.parameters import require_known
from cupyrecon.prepare import prepare

_USUAL_FIELD = 1.4  # times the field of view, where a grid is widened
_AFTER_PREPARATION = {"widen", "map_sets", "basis", "edition"}  # what a prepared part still takes
_GATING = {"gate", "phases", "readout_seconds"}


def one_part(kspace: Scan | Acquisition) -> Acquisition:
    if isinstance(kspace, Scan):
        if len(kspace) > 1:
            raise InputError(
                f"this scan has {len(kspace)} parts. Reconstruct each: for part in scan"
            )
        return kspace[0]
    if kspace.kspace is not kspace.as_loaded:  # then what is known of its coils may not hold
        return replace(kspace, slice_parts=None, unmixing=None)
    return kspace


def _words_and_arrays(
    scan: Acquisition, arrays: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """`basis` and `gate` may each be a word, which is an option, or an array."""
    arrays, options = dict(arrays), dict(options)
    if isinstance(arrays.get("basis"), str | os.PathLike):
        options["basis"] = arrays.pop("basis")
        if not Preparation(basis=options["basis"]).learnt_curves:
            raise InputError('basis must be an array or "auto:K". To read a file, pass it to load')
    if isinstance(gate := options.get("gate"), str | os.PathLike):
        if motions_in(os.fspath(gate)) is None:
            raise InputError(
                f"gate must be {CARDIAC}, {RESPIRATORY}, both with a comma, or an array; not"
                f" {gate!r}. To read a file, pass it to load"
            )
    elif gate is not None:
        signal = GivenSignal.of(on_host(adopt(gate, "gate")))
        arrays["physiology"] = replace(scan.physiology or Physiology(), given=signal)
        options["gate"] = "the given signal"
    return arrays, options


def as_acquisition(
    kspace: Any, arrays: Mapping[str, Any], options: Mapping[str, Any]
) -> Acquisition:
    """A checked acquisition, from k-space or from what `load` gives, with the rest on top."""
    require_known(options, Preparation.names(), "there is no argument")
    if isinstance(kspace, Scan | Acquisition):
        scan = one_part(kspace)
    else:
        recipe = Preparation(edition=options.get("edition", EDITION)).recipe
        coils = None if recipe.compresses_plain_arrays else 0
        scan = Acquisition(kspace, options=Preparation(coils=coils))
    # A raw file's time stamps, and a stack's other slices, are not in one of its parts.
    needs_file = scan.as_loaded is not None and (scan.physiology is None or scan.placement.stack)
    arrays, options = _words_and_arrays(scan, arrays, options)
    arrays = {name: value for name, value in arrays.items() if value is not None}
    options = {name: v for name, v in options.items() if v != getattr(scan.options, name)}
    if scan.prepared and (late := sorted(set(options) - _AFTER_PREPARATION)):
        raise InputError(f"this part is already prepared. Pass {late[0]} to load instead")
    timing = _GATING | ({"spokes_per_frame"} if scan.options.asks_for_gating else set())
    if needs_file and (late := sorted(timing & set(options))):
        raise InputError(f"gating takes more of the file than this part. Pass {late[0]} to load")
    sampling = {name: value for name, value in arrays.items() if name != "sens"}

    def changed(part: Acquisition) -> Acquisition:
        return replace(part, **sampling, options=replace(part.options, **options))

    parts, scan = scan.slice_parts, replace(changed(scan), **arrays).checked()
    if not scan.options.recipe.calibrates_slice_once:
        return replace(scan, slice_parts=None)
    if parts is not None and (sampling or options):
        parts = parts.mapped(lambda part: changed(part).checked(), same_coils=scan.prepared)
    return replace(scan, slice_parts=parts)


def job_bytes(scan: Acquisition, method: Method, dtype: np.dtype[Any]) -> int:
    """The memory that a run needs beside k-space itself and the backend's work space."""
    frames, coils, grid = scan.order, scan.kspace.shape[1], scan.grid
    spectra = frames**2 if scan.has_basis else frames
    sets = 1 if scan.sens is None else len(as_sets(scan.sens, grid))
    images = sets * (method.working_series() * frames + 4 * coils)
    if scan.traj is not None:  # Toeplitz spectra in two layouts, and the NUFFT's grids
        images += 2 ** len(grid) * (1.5 * spectra + 4) + 2 * 4 ** len(grid)
    if scan.has_basis:  # all its images pass through a coil's FFTs together
        images += frames * (8 * sets + (2 * coils if scan.traj is None else 4 * 2 ** len(grid)))
    return int(images * math.prod(grid) * dtype.itemsize)


def most_job_bytes(scan: Acquisition, method: Method, dtype: np.dtype[Any]) -> int:
    """The same before calibration, with room for a usual widening or a second set of maps."""
    room = 1.0 if scan.traj is None else (scan.options.widen or _USUAL_FIELD) ** len(scan.grid)
    if scan.sens is None and scan.kspace.shape[1] > 1:
        room *= scan.options.map_sets or (2 if scan.traj is None else 1)
    return int(room * job_bytes(scan, method, dtype))


def run_bytes(scan: Acquisition, method: Method, dtype: np.dtype[Any], backend: Backend) -> int:
    """`job_bytes`, and what the backend's libraries take for themselves."""
    transformed = scan.grid if scan.traj is None else [2 * size for size in scan.grid]
    together = scan.order if scan.has_basis else 1
    return job_bytes(scan, method, dtype) + backend.library_bytes((together, *transformed), dtype)


def prepared(scan: Acquisition, backend: Backend) -> Acquisition:
    scan = within_memory(backend, 0, lambda active: prepare(scan, active))
    require_basis_fits(scan)
    return scan


@dataclass(frozen=True)
class PreparedPart:
    """A part of a file, with the host's share of `reconstruct` done ahead of it."""

    given: Acquisition
    scan: Acquisition
    seconds: float

    @classmethod
    def of(cls, part: Acquisition, backend: Backend) -> "PreparedPart":
        began, given = time.perf_counter(), as_acquisition(part, {}, {})
        return cls(given, prepared(given, backend), time.perf_counter() - began)


def calibrated(
    scan: Acquisition, method: Method, backend: Backend, dtype: np.dtype[Any]
) -> Acquisition:
    """A `prepared` scan on a grid that holds the body, and with coil maps."""
    needed = run_bytes(scan, method, dtype, backend)
    return within_memory(backend, needed, lambda active: calibrate(scan, active))


def maps_for(given: Acquisition, scan: Acquisition) -> Array:
    """The maps of the calibrated `scan`, for the grid and coils of the one that was `given`."""
    if given.sens is not None:
        maps = as_sets(given.sens, given.grid)[: len(as_sets(scan.sens, scan.grid))]
    else:
        own: Array = np.ones((1, 1, *scan.grid), np.complex64) if scan.sens is None else scan.sens
        maps = own[(..., *centre_slices(scan.grid, given.grid))]
        if not given.prepared and scan.unmixing is not None:
            maps = mix_coils(scan.unmixing, maps, 1)
        maps = maps.copy()  # the slice's other parts use them too
    return maps[0] if len(maps) == 1 else maps
