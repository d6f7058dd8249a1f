"""`fit`: from a series to parameter maps, with their deviations."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic

import numpy as np

from cupyrecon.api.fit_arguments import Request
from cupyrecon.api.memory import within_memory
from cupyrecon.api.run import REGISTERED, Result, held_image
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, like, stream_of, warn_of_lost_gradients
from cupyrecon.backend.location import device_of
from cupyrecon.backend.terms import Array, HostArray, Kind, Shape
from cupyrecon.errors import InputError
from cupyrecon.fitting.catalogue import model_named
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.model import SignalModel
from cupyrecon.fitting.regions import Region
from cupyrecon.fitting.voxels import Voxels
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.placement import Placement
from cupyrecon.toolbox.operands import backend_for

log = logging.getLogger("cupyrecon")


@dataclass(frozen=True)
class FitResult(Generic[Kind]):
    """What `fit` returns. Maps have the series' grid, and are its kind of array.

    maps: by name, such as "T1". A voxel that could not be fitted is NaN.
    deviations: each map's standard deviation from noise, such that ±1.96 of it is a 95% interval.
        It leaves out a reconstruction's bias, and errors of the model and of its settings.
    misfit: the relative residual of each voxel, ‖y − fit‖ / ‖y‖.
    units: of each map.
    regions: for each region of `roi`, by name: its mean `curve`, the `fitted` curve, that fit's
        `values` and `deviations` by map, and the `voxels`' own values by map.
    axis: the times, or flip angles, that were used.
    labels: what `axis` and a region's `curve` are, with their units.
    notes: what was found out from the series, such as the delay of the input function.
    warnings: what looks wrong, in words.
    placement: the geometry of a `Result` that was fitted, which `save` writes with the maps.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> echoes = np.array([0.01, 0.03, 0.06, 0.1])
    >>> fit = cr.fit(np.exp(-echoes / 0.05), "t2", times=echoes)
    >>> print(f"{fit.maps['T2']:.3f} {fit.units['T2']}")
    0.050 s
    """

    maps: Mapping[str, Kind] = field(repr=False)
    deviations: Mapping[str, Kind] = field(repr=False)
    misfit: Kind = field(repr=False)
    units: Mapping[str, str]
    regions: Mapping[str, Region] = field(repr=False)
    axis: HostArray = field(repr=False)
    labels: tuple[str, str] = field(repr=False)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    placement: Placement = field(default_factory=Placement, repr=False)

    def mapped(self, change: Callable[[Array], Array]) -> "FitResult":
        return replace(
            self,
            maps={name: change(own) for name, own in self.maps.items()},
            deviations={name: change(own) for name, own in self.deviations.items()},
            misfit=change(self.misfit),
        )


def reader_of(series: Array | Expansion) -> Callable[[HostArray], Array]:
    """Gives (frames, voxels) for voxels of the flattened grid. A basis is expanded only there."""
    if isinstance(series, Expansion):
        flat = series.viewed(lambda own: own.reshape(*own.shape[:2], -1))
        return lambda numbers: flat.viewed(lambda own: own[..., numbers])[:]
    curves = series.reshape(len(series), -1)
    return lambda numbers: curves[:, numbers]


def run_fit(
    request: Request, read: Callable[[HostArray], Array], grid: Shape, backend: Backend
) -> FitResult[HostArray]:
    """The maps are on the host, in double precision. Its findings are left to the caller to log."""
    inputs, size = request.inputs, math.prod(grid)
    numbers = np.arange(size) if request.mask is None else np.flatnonzero(request.mask)
    voxels = Voxels(read, numbers, inputs.frames, inputs.is_complex, request.known)

    def on_grid(values: HostArray) -> HostArray:
        whole = np.full(size, np.nan)
        whole[numbers] = values
        return whole.reshape(grid)

    def job(active: Backend) -> FitResult[HostArray]:
        estimator = request.plan.adapted(voxels, active)
        maps = estimator.maps(voxels, active)
        findings = (*estimator.warnings, *estimator.doubts(voxels, maps, active))
        return FitResult(
            {name: on_grid(maps.values[name]) for name in estimator.units},
            {name: on_grid(maps.deviations[name]) for name in estimator.units},
            on_grid(maps.misfit),
            dict(estimator.units),
            {
                name: Region.of(inside[numbers], voxels, maps, estimator, active)
                for name, inside in request.regions.items()
            },
            estimator.axis,
            (estimator.axis_name, estimator.curve_name),
            estimator.notes,
            tuple(f"warning: {finding}" for finding in findings),
        )

    return within_memory(backend, 0, job)  # it holds a chunk at a time


def _images_of(result: Result) -> Any:
    if result.placement.multiband:
        raise InputError(
            "the result has several slices. Fit each `result.image[n]`, with its times"
        )
    if result.placement.second_time:
        raise InputError("the result has two time axes. Fit each `result.image[n]`, with its times")
    return result.parts.get(REGISTERED, held_image(result))


def _is_signed(values: Array | Expansion, backend: Backend) -> bool:
    if values.dtype.kind not in "if":
        return False
    with backend.active():
        return bool((values < 0).any())  # type: ignore[operator,union-attr]


def fit(
    series: Kind | Result[Kind],
    model: str | SignalModel,
    *,
    times: Any = None,
    aif: Any = None,
    mask: Any = None,
    roi: Any = None,
    flip_angles: Any = None,
    tr: Any = None,
    b1: Any = None,
    venc: Any = None,
    t1: Any = None,
    relaxivity: float | None = None,
    concentration: bool | None = None,
    baseline_frames: int | tuple[int, int] | None = None,
    aif_times: Any = None,
    aif_region: Any = None,
    aif_delay: float | str | None = None,
    blood_t1: float | None = None,
    haematocrit: float | None = None,
    noise: float | None = None,
    use_phase: bool | None = None,
    backend: str | Backend = "auto",
) -> FitResult[Kind]:
    """Fit a signal model to every voxel, by least squares. Times are in seconds.

    series: real or complex, (frames, *grid), with any grid or none. Or a `Result`, which brings
        the settings that its raw file states, and of which the registered series is fitted if it
        has one. Arguments overrule those settings.
    model: "t1-inversion", "t1-look-locker", "t1-saturation", "t1-flip-angles", "t2", "t2star",
        "velocity", "tofts", "extended-tofts", "enhancement", or a `SignalModel`.
    times: the inversion, recovery or echo time of each frame, in any order. For an uptake, the
        time at which each was taken.
    aif: the arterial input function: the plasma's concentration in mmol/l at `times`, or "parker"
        for the population's.
    mask: the voxels to fit, (*grid). The others are NaN.
    roi: regions whose mean curves are fitted too: labels 1, 2, … as (*grid), or masks by name.
    flip_angles: in degrees: one for each frame, or for an uptake just one.
    tr: the sequence's repetition time, between pulses. It is never the time between frames.
    b1: the true flip angle over the nominal one, as a number or a map.
    venc: the velocity that turns the phase by π, in m/s. The first frame is the reference, and
        each of up to three more has its own direction, and may have its own `venc`.
    t1: T1 before the bolus, as a number or a map. With it, the Tofts models take the series as the
        signal of a spoiled gradient echo, and need `tr`, `flip_angles` and `relaxivity`.
    relaxivity: the agent's r₁, in l/(mmol·s).
    concentration: True if the series is in mmol/l even though it looks like a signal.
    baseline_frames: how many frames come before the bolus, or (first, stop). By default they are
        found from the series.
    aif_times: those of `aif`, if it has its own.
    aif_region: the voxels of an artery, (*grid), whose mean is the input function.
    aif_delay: of the tissue after the input function; for Parker's, the time of its arrival. By
        default one is fitted for the whole series. "voxel" fits one in each, as the map "delay".
    blood_t1: the T1 of the blood in `aif_region`.
    haematocrit: with it, `aif` is the blood's concentration. Parker's and a region's always are,
        and take 0.42 by default.
    noise: its standard deviation in the series, in the real part alone. By default it is estimated
        from the residuals.
    use_phase: whether a relaxation is fitted to complex values, or to their magnitudes. By default
        it is complex, unless the phase plainly does not follow the model, which gets a warning.
    backend: as in `reconstruct`, but "auto" computes where the series lies.

    Returns a `FitResult`. It carries no gradient.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> times = np.array([0.1, 1.1, 2.1, 3.1, 4.1, 0.18, 1.18, 2.18])  # as MOLLI takes them
    >>> t1 = np.array([0.3, 1.0, 1.6])
    >>> series = abs(1 - 2 * np.exp(-times[:, None] / t1))
    >>> cr.fit(series, "t1-inversion", times=times).maps["T1"].round(3).tolist()
    [0.3, 1.0, 1.6]
    """
    arguments = {k: v for k, v in locals().items() if k not in ("series", "model", "backend")}
    chosen = model if isinstance(model, SignalModel) else model_named(model)
    images: Any = series
    placement, rank = Placement(), None
    if isinstance(series, list | tuple) and any(isinstance(own, Result) for own in series):
        raise InputError(
            'fit takes one result. For echoes, `load` the scan with frames_from="echo"; or stack'
            " the images, and give their times"
        )
    if isinstance(series, Result):
        images, placement = _images_of(series), series.placement
        rank = None if series.basis is None else series.basis.shape[-1]
    warn_of_lost_gradients({"the series": images}, "fits are not differentiated")
    selected = backend_for(backend, device_of(images), "the series")
    with stream_of(images):
        values = images if isinstance(images, Expansion) else adopt(images, "the series")
        if not values.shape or 0 in values.shape:
            raise InputError(f"the series must be (frames, *grid); it has shape {values.shape}")
        frames, grid = len(values), tuple(values.shape[1:])
        about = Inputs(
            model=chosen if isinstance(chosen, str) else "the model",
            frames=frames,
            is_complex=values.dtype.kind == "c",
            is_signed=_is_signed(values, selected),
            rank=rank,
        )
        request = Request.of(chosen, about, grid, arguments, placement.settings(frames))
        found = run_fit(request, reader_of(values), grid, selected)
        for line in found.warnings:
            log.warning("%s", line)
        dtype = np.float64 if values.dtype.char in "dgDG" else np.float32
        return replace(found, placement=placement).mapped(lambda x: like(x.astype(dtype), images))
