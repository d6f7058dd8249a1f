"""What a signal model is: a sum of curves, each with an amplitude that enters linearly."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cupyrecon.backend.terms import Array
from cupyrecon.errors import InputError

# Starting values lie 35% apart. From there, a few steps reach the minimum of an exponential.
_LOG_SPACING, _LINEAR_POINTS = 0.3, 16


class Range(NamedTuple):
    """The values that a parameter may take. The fitter works on its place in here, from 0 to 1,
    which is logarithmic if `low` is above 0."""

    low: float
    high: float
    points: int | None = None  # that the coarse search tries
    periodic: bool = False  # `high` gives the same curves as `low`

    def value_at(self, place: Array, xp: Any) -> Array:
        if self.low > 0:
            return self.low * xp.exp(math.log(self.high / self.low) * place)
        return self.low + (self.high - self.low) * place

    @property
    def search_points(self) -> int:
        if self.points or self.low <= 0:
            return self.points or _LINEAR_POINTS
        return max(4, math.ceil(math.log(self.high / self.low) / _LOG_SPACING))


def _checked_range(name: str, given: Any) -> Range:
    try:
        own = (
            given
            if isinstance(given, Range)
            else Range(float(given[0]), float(given[1]), *given[2:3])
        )
        if math.isfinite(own.low) and own.low < own.high < math.inf and own.search_points > 0:
            return own
    except (TypeError, ValueError, IndexError):
        pass
    raise InputError(f"the range of {name} must be (low, high), with low < high, not {given!r}")


@dataclass(frozen=True)
class SignalModel:
    """A model of your own, for `fit`. A voxel's signal is

        y(t) = Σₖ aₖ · curveₖ(t; parameters).

    The amplitudes aₖ are solved for in closed form, and are complex if the series is. Only the
    parameters are searched for, so leave out of them whatever enters linearly.

    curves: called as `curves(xp, times, **parameters)`, it returns a list of the curves. `xp` is
        NumPy or CuPy, `times` is (frames, 1), and each parameter is (voxels,). A curve broadcasts
        to (frames, voxels). Put last the curve that carries the parameters: a voxel is NaN unless
        its amplitude stands out of the noise.
    ranges: (low, high) for each parameter, by name. The search is logarithmic if low is above 0. A
        third number sets how many values it tries. A voxel that ends on a bound is NaN.
    maps: called as `maps(amplitudes, **parameters)`, it returns real arrays by name. By default
        the maps are the parameters.
    units: of the maps, by name.
    amplitude_ranges: (low, high) for each amplitude, if physics bounds them. For real series only.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> diffusion = cr.SignalModel(
    ...     lambda xp, b, ADC: [xp.exp(-b * ADC)], {"ADC": (1e-5, 1e-2)}, units={"ADC": "mm2/s"}
    ... )
    >>> b = np.array([0, 200, 500, 1000])
    >>> print(f"{cr.fit(80 * np.exp(-b * 1.1e-3), diffusion, times=b).maps['ADC']:.5f}")
    0.00110
    """

    curves: Callable[..., Sequence[Any]]
    ranges: Mapping[str, tuple[Any, ...]]
    maps: Callable[..., Mapping[str, Any]] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    amplitude_ranges: Sequence[tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        if not self.ranges:
            raise InputError("a signal model needs at least one parameter in its ranges")
        ranges = {name: _checked_range(name, own) for name, own in self.ranges.items()}
        object.__setattr__(self, "ranges", ranges)


def ranges_of(model: SignalModel) -> list[Range]:
    return [Range(*own) for own in model.ranges.values()]


def parameters_at(model: SignalModel, places: Array, xp: Any) -> dict[str, Array]:
    """`places` is (parameters, voxels)."""
    pairs = zip(model.ranges, ranges_of(model), strict=True)
    return {name: own.value_at(places[n], xp) for n, (name, own) in enumerate(pairs)}


def maps_at(
    model: SignalModel, places: Array, amplitudes: list[Array], xp: Any
) -> dict[str, Array]:
    parameters = parameters_at(model, places, xp)
    return dict(model.maps(amplitudes, **parameters)) if model.maps else parameters
