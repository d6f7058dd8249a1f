"""Fitting a series of any slices, echoes and sets. All slices are fitted together, so that they
share an input function, and a region may cross them."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.api.fit import FitResult, run_fit
from cupyrecon.api.fit_arguments import Request
from cupyrecon.backend.base import Backend
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.io.fit_files import arguments_of
from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.parameter_maps import placement_of_map, quantities_of
from cupyrecon.io.writers.regions import Fits
from cupyrecon.io.writers.series import Series
from cupyrecon.mapping.axis import Stack, lengths_of, usual_axis

_USUAL_TR = 0.05  # s: the longest of a fast gradient echo


@dataclass(frozen=True)
class SeriesFit:
    series: Series
    along: str
    fits: Fits
    used: Mapping[str, Any]  # the times and settings, whether they were given or stored
    notes: Sequence[str]
    warnings: Sequence[str]

    @functools.cached_property
    def maps(self) -> dict[str, Series]:
        """By the name that their files have. The fitted axis has a length of 1."""
        lengths = lengths_of(self.series) | {self.along: 1}
        sets, echoes, frames = lengths.values()
        each, maps = [quantities_of(fit) for _, fit in self.fits], {}
        placements, by_slice = self.series.placements, self.series.slice_placements
        for quantity in each[0]:
            values = np.array([own[quantity] for own in each], np.float32)
            values = values.reshape(sets, echoes, frames, *values.shape[1:]).swapaxes(2, 3)
            parts = []
            for key in np.ndindex(values.shape[:3]):
                own = placements.get(key, by_slice[key[2]])
                own = placement_of_map(own, keeps_frames=frames > 1)
                index = dict(zip(("set", "echo", "slice"), key, strict=True))
                parts.append((values[key], replace(own, index=index)))
            maps[quantity.name] = replace(Series.of(parts), quantity=quantity)
        return maps


def _requests(
    series: Series, options: FitOptions, rank: int | None
) -> tuple[list[tuple[Stack, Request]], list[str]]:
    assert options.fit is not None
    arguments, findings = arguments_of(options, series)
    along = options.fit_along or usual_axis(series, options.fit, arguments)
    is_complex = series.dtype.kind == "c"
    about = Inputs(
        model=options.fit,
        frames=lengths_of(series)[along],
        is_complex=is_complex,
        is_signed=not is_complex and any((own[:] < 0).any() for own in series.parts.values()),
        rank=rank if along == "frame" else None,
    )
    grid = (series.shape[2], *series.grid)
    requests = [
        (stack, Request.of(options.fit, about, grid, arguments, stack.settings()))
        for stack in Stack.all_of(series, along)
    ]
    inputs = requests[0][1].inputs
    uses_tr = inputs.tr is not None and (inputs.t1 is not None or inputs.times is None)
    if uses_tr and not options.tr and (tr := float(np.max(inputs.tr))) > _USUAL_TR:  # type: ignore[arg-type]
        findings.append(
            f"the scan states a TR of {tr:g} s. For a segmented sequence, scanners state the time"
            " of a whole segment. If so, give the time between pulses with --tr"
        )
    return requests, findings


def require_fit(series: Series, options: FitOptions, rank: int | None) -> None:
    """Refuse what `fit_series` would, as far as that does not depend on the images."""
    _requests(series, options, rank)


def _used(inputs: Inputs) -> dict[str, Any]:
    lists = {name: getattr(inputs, name) for name in ("times", "flip_angles", "tr", "venc")}
    return {
        name: own.tolist() if np.ptp(own) else float(own[0])
        for name, own in lists.items()
        if own is not None
    }


def fit_series(
    series: Series, options: FitOptions, rank: int | None, backend: Backend
) -> SeriesFit:
    """`rank` is the number of curves of the basis that the series was made from, if any."""
    requests, findings = _requests(series, options, rank)
    lengths, grid = lengths_of(series), (series.shape[2], *series.grid)
    fits: list[tuple[Mapping[str, int], FitResult]] = []
    for stack, request in requests:
        fit = run_fit(request, stack.reader(), grid, backend).mapped(np.float32)
        fits.append(({axis: n for axis, n in stack.index.items() if lengths[axis] > 1}, fit))
    warnings = [f"warning: {finding}" for finding in findings]
    warnings = list(dict.fromkeys([*warnings, *(line for _, fit in fits for line in fit.warnings)]))
    notes = list(dict.fromkeys(note for _, fit in fits for note in fit.notes))
    stack, request = requests[0]
    return SeriesFit(series, stack.along, fits, _used(request.inputs), notes, warnings)
