"""Running a method on a posed problem, and what comes back."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, cast

import numpy as np

from cupyrecon.atomic import require_writable
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.terms import Array, HostArray, Kind, Shape
from cupyrecon.errors import InputError
from cupyrecon.methods.base import Method, known
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.placement import Placement
from cupyrecon.operators.base import LeastSquares
from cupyrecon.parameters import checked, number
from cupyrecon.solvers.checkpoint import Checkpoint
from cupyrecon.solvers.driver import History, iterate

SET_PREFIX = "set_"  # of the parts that hold the image of each set of maps
COEFFICIENTS = "coefficients"  # the part that holds those of a basis
NOT_DIFFERENTIATED = "whole runs are not differentiated, but Encoding and the shrinkages are"


@dataclass(frozen=True)
class Result(Generic[Kind]):
    """A reconstruction. `method=result.params` repeats it."""

    image: Kind = field(repr=False)  # (frames, *grid), in the data's own scale and array type
    params: Mapping[str, Any]
    history: History = field(repr=False)
    parts: Mapping[str, Kind] = field(repr=False)  # the images that `image` is made of, if any
    residual: float  # ‖A x − y‖ / ‖y‖
    stopped_by: str  # "tolerance", "iterations" or "callback"
    seconds: float
    placement: Placement = field(default_factory=Placement, repr=False)
    sens: Kind | None = field(default=None, repr=False)  # the coil maps, for the input's coils
    warnings: tuple[str, ...] = ()  # what looks wrong with the scan
    basis: HostArray | None = field(default=None, repr=False)  # as it was given, or learnt

    @property
    def gating(self) -> dict[str, Any] | None:
        """What a gated scan was sorted by: its rates, rejected beats and bins."""
        report = self.placement.gating
        return None if report is None else {k: v for k, v in report.items() if k != "plot"}


def held_image(result: Result) -> Array:
    """`result.image`; but if that is an `Expansion`, not expanded."""
    return vars(result)["image"]


def image_shape(result: Result) -> tuple[Shape, Shape]:
    """The lengths of the image's time axes, and its grid."""
    shape, axes = tuple(held_image(result).shape), 1 + bool(result.placement.second_time)
    return shape[:axes], shape[axes:]


def changed(result: Result, **changes: Any) -> Result:
    """As `dataclasses.replace`, which would expand the image."""
    return replace(result, image=held_image(result), **changes)


class _ExpandedOnUse:
    """`Result.image`. The series of a basis can be far larger than all else that a run holds."""

    def __get__(self, result: Result | None, owner: type) -> Array:
        if result is None:
            return self
        if isinstance(image := held_image(result), Expansion):
            self.__set__(result, image[:])
        return held_image(result)

    def __set__(self, result: Result, image: Array) -> None:
        vars(result)["image"] = image


Result.image = _ExpandedOnUse()  # type: ignore[misc]


@dataclass(frozen=True)
class Progress(Generic[Kind]):
    """What a callback is given after each iteration. If it returns True, the run stops."""

    iteration: int  # counted from 1
    iterations: int  # the most that will run
    _estimate: Callable[[], Array] = field(repr=False)

    @property
    def image(self) -> Kind:
        """The estimate so far. It is made when asked for, so ask during the call."""
        image = self._estimate()
        return cast(Kind, image[:] if isinstance(image, Expansion) else image)


Callback = Callable[[Progress[Kind]], bool | None]


@dataclass(frozen=True)
class Watch:
    """How the caller follows a run."""

    callback: Callback | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_seconds: float

    def __post_init__(self) -> None:
        seconds = checked("checkpoint_seconds", self.checkpoint_seconds, number(0))
        object.__setattr__(self, "checkpoint_seconds", seconds)  # it may have come as text
        if self.checkpoint is not None:
            require_writable(Path(self.checkpoint), overwrite=True)


def checked_initial(initial: Any, shape: Shape, backend: Backend) -> Array:
    image = adopt(initial, "initial")
    if image.shape not in (shape, shape[1:]):
        raise InputError(f"initial has shape {image.shape}, but the image has {shape}")
    image = backend.to_device(image)
    if not backend.to_host(backend.xp.isfinite(image).all()):
        raise InputError("initial holds NaN or infinity")
    return backend.xp.broadcast_to(image, shape)


def _fingerprint(problem: LeastSquares) -> list[float]:
    xp, target = problem.backend.xp, problem.target.ravel()
    ramp = xp.arange(target.size, dtype=problem.real_dtype) / target.size
    moments = xp.stack([xp.abs(target).sum(), (xp.abs(target + 1 + 1j) * ramp).sum()])
    return [problem.scale, problem.energy, *map(float, problem.backend.to_host(moments))]


def run_method(
    problem: LeastSquares,
    method: Method,
    export: Callable[[Array], Array],
    watch: Watch,
    began: float,
    *,
    more_parts: Callable[[Array], Mapping[str, Array]] = lambda x: {},
    facts: Mapping[str, Any] | None = None,
) -> Result:
    """`export` turns the problem's unknown into an image for the caller, and `more_parts` into
    further parts. `facts` join the params, and so identify a checkpoint's job too."""
    backend, method = problem.backend, method.resolved(problem)
    solver, iterations = method.assemble(problem), known(method.iterations)
    params = method.as_params() | dict(facts or {})
    params["precision"] = "single" if problem.target.dtype == np.complex64 else "double"
    checkpoint = None
    if watch.checkpoint is not None:
        identity = (params | {"shape": problem.shape}, _fingerprint(problem))
        checkpoint = Checkpoint(Path(watch.checkpoint), watch.checkpoint_seconds, *identity)

    def report(done: int) -> bool:
        progress = Progress(done, iterations, lambda: export(solver.image()))
        return bool(watch.callback and watch.callback(progress))

    history, reason = iterate(solver, iterations, known(method.tolerance), report, checkpoint)
    misfit = problem.precise_misfit(solver.image())
    return Result(
        image=export(solver.image()),
        params=params | {"backend": backend.describe(), "scale": problem.scale},
        history=history,
        parts={name: export(part) for name, part in solver.parts().items()}
        | dict(more_parts(solver.image())),
        residual=max(0, misfit / problem.energy) ** 0.5,
        stopped_by=reason,
        seconds=time.perf_counter() - began,
    )
