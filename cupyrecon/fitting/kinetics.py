"""What the Tofts models share: the concentrations, the input function, and its delay."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.errors import InputError
from cupyrecon.fitting.bolus import about_baseline, found_baseline, stated_baseline
from cupyrecon.fitting.catalogue import EACH_VOXEL, PARKER, option
from cupyrecon.fitting.concentration import T1, Conversion
from cupyrecon.fitting.delay import series_delay
from cupyrecon.fitting.input_function import (
    KEP,
    USUAL_HAEMATOCRIT,
    InputFunction,
    parker_blood,
)
from cupyrecon.fitting.inputs import Inputs, require_rising
from cupyrecon.fitting.least_squares import LeastSquares
from cupyrecon.fitting.maps import Plan, mean_curve, mean_of_known
from cupyrecon.fitting.model import Range, SignalModel
from cupyrecon.fitting.voxels import Voxels

# The curves of a model, from (input function, xp, times, kep). Each amplitude is a volume fraction.
Compartments = Callable[[InputFunction, Any, Array, Array], list[Array]]

_SHORTEST_UPTAKE = 20.0  # s. A first pass alone takes that long
_EARLIEST, _LATEST, _DELAY_SPACING = -20.0, 40.0, 3.0  # s after a measured input function
_MOST_CONCENTRATION = 100.0  # mmol/l. An artery's peak is about 10
_LEAST_PEAK = 0.02  # mmol/l. A hundredth of a dose gives more in an artery
_LARGEST_START = 0.15  # of the highest mean, in a concentration. Tissue's signal starts above 0.3


def _conversion(inputs: Inputs) -> Conversion | None:
    """With the stated baseline, or a stand-in. None if the series holds concentrations."""
    if inputs.concentration or (inputs.t1 is None and inputs.concentration is None):
        for name in ("t1", "b1", "relaxivity", "blood_t1", "baseline_frames"):
            if getattr(inputs, name) is not None:
                cause = (
                    "with --concentration" if inputs.concentration else f"without {option('t1')}"
                )
                raise InputError(f"{option(name)} is for a series of signals, and no use {cause}")
        if inputs.is_complex and not inputs.concentration:
            raise _taken_for_signal("it is complex")
        return None
    inputs.required("t1", "the tissue's T1 before the bolus, as a value or a map")
    degrees, tr = inputs.spoiled_settings(one_angle=True)
    if np.ptp(degrees) or np.ptp(tr):
        raise InputError(f"{inputs.model} takes one flip angle and one TR for all frames")
    relaxivity = inputs.required("relaxivity", "the agent's relaxivity, in l/(mmol·s)")
    baseline = stated_baseline(inputs) or slice(0, 1)
    return Conversion(float(tr[0]), float(degrees[0]), relaxivity, baseline)


def _taken_for_signal(reason: str) -> InputError:
    return InputError(
        f"the series holds signals, not concentrations, since {reason}. To convert them, give"
        f" {option('t1')} and --relaxivity. If they are mmol/l after all, pass --concentration"
    )


def _require_concentrations(voxels: Voxels, backend: Backend) -> None:
    curves = voxels.spread(4096).curves(backend)
    mean = mean_curve(curves)
    if (peak := np.nanmax(np.append(mean, 0))) > _MOST_CONCENTRATION:
        raise _taken_for_signal(f"its mean reaches {peak:.3g}")
    scatter = np.median(np.abs(np.diff(mean)))
    if mean[0] > _LARGEST_START * peak + 4 * scatter:
        raise _taken_for_signal(f"it starts at {mean[0] / peak:.0%} of its peak")


def _require_input_function(inputs: Inputs, times: HostArray) -> None:
    if (inputs.aif is None) == (inputs.aif_region is None):
        raise InputError(
            f"{inputs.model} needs one input function: {option('aif')} with a file or {PARKER}, or"
            " --aif-region with the voxels of an artery"
        )
    if inputs.blood_t1 and inputs.aif_region is None:
        raise InputError(f"{option('blood_t1')} is only for --aif-region")
    if not isinstance(inputs.aif, np.ndarray):
        if inputs.aif_times is not None:
            raise InputError("aif_times is only for an input function that is given as an array")
        return
    own = times if inputs.aif_times is None else inputs.aif_times
    if len(own) != len(inputs.aif):
        raise InputError(
            f"the input function has {len(inputs.aif)} values, for {len(own)} times. If it has"
            " times of its own, give them in a column named time (aif_times= in Python)"
        )
    require_rising(own, "the input function's times")
    if own[-1] < times[-1] - 0.1 * np.ptp(times) or np.ptp(own) > 100 * np.ptp(times):
        raise InputError(
            f"the input function runs from {own[0]:g} to {own[-1]:g} s, and the series from"
            f" {times[0]:g} to {times[-1]:g} s. If its times are in min or ms, head their column"
            ' with "time (min)" or "time (ms)"'
        )
    if not _LEAST_PEAK < inputs.aif.max() <= _MOST_CONCENTRATION:
        raise InputError(
            f"the input function peaks at {inputs.aif.max():g}. It must be a concentration in"
            f" mmol/l, above {_LEAST_PEAK:g} and at most {_MOST_CONCENTRATION:g}"
        )


@dataclass(frozen=True, kw_only=True)
class Kinetics(Plan):
    inputs: Inputs
    compartments: Compartments
    fractions: tuple[str, ...]  # the name of each amplitude. The first is ve
    conversion: Conversion | None

    @classmethod
    def of(cls, inputs: Inputs, compartments: Compartments, *fractions: str) -> "Kinetics":
        times = inputs.uptake_times(least=len(fractions) + 3)
        if np.ptp(times) < _SHORTEST_UPTAKE:
            raise InputError(
                f"the series lasts {np.ptp(times):g} s, and {inputs.model} needs at least"
                f" {_SHORTEST_UPTAKE:g}. If the times are in minutes, multiply them by 60, or head"
                ' their column with "time (min)"'
            )
        _require_input_function(inputs, times)
        units = {"Ktrans": "1/min"} | dict.fromkeys(fractions, "")
        return cls(
            units=units | ({"delay": "s"} if inputs.aif_delay == EACH_VOXEL else {}),
            axis=times,
            inputs=inputs,
            compartments=compartments,
            fractions=fractions,
            conversion=_conversion(inputs),
        )

    def _of_region(
        self, voxels: Voxels, conversion: Conversion | None, backend: Backend
    ) -> HostArray:
        """The blood's concentration, from the region's mean signal."""
        assert self.inputs.aif_region is not None
        region = replace(voxels, numbers=self.inputs.aif_region)
        blood = mean_curve(region.curves(backend))
        if conversion:
            known = mean_of_known(region)
            known |= {T1: np.array([self.inputs.blood_t1])} if self.inputs.blood_t1 else {}
            with np.errstate(all="ignore"):
                blood = conversion(np, blood[:, None], known).values[:, 0]
        if not (np.isfinite(blood).all() and blood.max() > _LEAST_PEAK):
            raise InputError(
                "--aif-region gives no input function: its signal does not rise, or rises beyond"
                " what its T1 and the flip angle allow. Check the region and --blood-t1"
            )
        return blood

    def _input_function(
        self, voxels: Voxels, conversion: Conversion | None, backend: Backend
    ) -> tuple[InputFunction, Range]:
        """And the delays that it may have."""
        inputs, times, delay = self.inputs, self.axis, self.inputs.aif_delay
        earliest, latest, haematocrit = _EARLIEST, _LATEST, USUAL_HAEMATOCRIT
        stated = delay if isinstance(delay, float) else np.inf
        if isinstance(inputs.aif, np.ndarray):
            own = times if inputs.aif_times is None else inputs.aif_times
            values, haematocrit = inputs.aif, 0.0
        elif inputs.aif == PARKER:  # its delay is the time of its arrival
            earliest, latest = times[0] + _EARLIEST, times[0] + 0.8 * np.ptp(times)
            own = np.arange(0, times[-1] - min(earliest, stated) + 1, 0.125)
            values = parker_blood(own)
        else:
            own, values = times, self._of_region(voxels, conversion, backend)
        plasma = values / (1 - (haematocrit if inputs.haematocrit is None else inputs.haematocrit))
        function = InputFunction.of(own, plasma, times[-1] - min(earliest, stated), backend)
        points = min(400, round((latest - earliest) / _DELAY_SPACING))
        # A range that starts above 0 would be searched on a logarithmic scale.
        return function, Range(min(earliest, 0.0), latest, points)

    def _fitter(
        self, function: InputFunction, delay: float | Range, conversion: Conversion | None
    ) -> LeastSquares:
        def curves(xp: Any, times: Array, kep: Array, delay: Array = delay) -> list[Array]:
            return self.compartments(function, xp, times - delay, kep)

        def maps(amplitudes: list[Array], kep: Array, **delay: Array) -> Mapping[str, Array]:
            fractions = dict(zip(self.fractions, amplitudes, strict=True))
            return {"Ktrans": kep * amplitudes[0], **fractions, **delay}

        ranges = {"kep": KEP} | ({"delay": delay} if isinstance(delay, Range) else {})
        bounds = [(0.0, 1.0)] * len(self.fractions)
        return LeastSquares(
            model=SignalModel(curves, ranges, maps, amplitude_ranges=bounds),
            inputs=self.inputs,
            amplitudes=len(self.fractions),
            positive=("ve",),
            conversion=conversion,
            needs_signal=False,
            ignores_phase=self.inputs.is_complex,
            units=self.units,
            axis=self.axis,
            curve_name="concentration (mmol/l)",
        )

    def adapted(self, voxels: Voxels, backend: Backend) -> LeastSquares:
        inputs, conversion, notes, warnings = self.inputs, self.conversion, [], []
        voxels = voxels.without_phase()
        if conversion and not inputs.baseline_frames:
            conversion = replace(conversion, baseline=found_baseline(voxels, backend))
            notes.append(about_baseline(conversion.baseline))
        if not conversion and not inputs.concentration:
            _require_concentrations(voxels, backend)
        function, delays = self._input_function(voxels, conversion, backend)
        if conversion and inputs.aif_region is not None and not inputs.blood_t1:
            warnings.append(
                "the artery's T1 is taken from --t1, which is seldom right for flowing blood. Give"
                " --blood-t1, such as 1.44 at 1.5 T or 1.65 at 3 T"
            )

        def fitter_for(delay: float | Range) -> LeastSquares:
            return self._fitter(function, delay, conversion)

        delay: float | Range = inputs.aif_delay if isinstance(inputs.aif_delay, float) else delays
        if inputs.aif_delay is None:
            is_measured = not isinstance(inputs.aif, str)
            delay = series_delay(fitter_for, delays, voxels, backend, may_be_zero=is_measured)
            if isinstance(delay, float):
                notes.append(f"the input function is delayed by {delay:.1f} s; see --aif-delay")
        return replace(fitter_for(delay), notes=tuple(notes), warnings=tuple(warnings))
