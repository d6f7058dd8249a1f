"""Running a method on a posed problem, and what comes back."""

import logging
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
from cupyrecon.quality.figures import Quality
from cupyrecon.quality.misfit import Fit
from cupyrecon.solvers.base import Solver
from cupyrecon.solvers.checkpoint import Checkpoint
from cupyrecon.solvers.driver import History, iterate

log = logging.getLogger("cupyrecon")

SET_PREFIX = "set_"  # of the parts that hold the image of each set of maps
COEFFICIENTS = "coefficients"  # the part that holds those of a basis
REGISTERED = "registered"  # the part that holds every frame in one position
NOT_DIFFERENTIATED = "whole runs are not differentiated, but Encoding and the shrinkages are"


@dataclass(frozen=True)
class Result(Generic[Kind]):
    """What `reconstruct` and `solve` return.

    image: the series, (frames, *grid), in the data's scale and as its kind of array.
    params: every parameter of the method, with the automatic ones filled in. With the same scan and
        options, `method=result.params` repeats the run.
    history: the cost and the change of the image at each iteration.
    parts: the images that `image` is made of, by name: "low_rank" and "sparse" for `LPlusS`,
        "coefficients" with a basis, and "set_1", "set_2" and so on with several sets of maps.
        With `register=True` there is also "registered", with every frame in one position.
    residual: the relative data misfit, ‖A x − y‖ / ‖y‖.
    stopped_by: "tolerance", "iterations" or "callback".
    seconds: the time that the run took.
    placement: the image's geometry and timing, which `save` writes with it.
    sens: the coil sensitivity maps that were used, for the input's coils.
    warnings: what looks wrong with the scan, in words.
    basis: the temporal basis, as it was given or learnt.
    quality: how far to trust the image: the acceleration, the SNR, each frame's misfit, and what
        `probe=True` found. Every run has one.
    motion: with `register=True`, the displacement field in pixels, (frames, ndim, *grid):
        `registered[t](r) = image[t](r + motion[t](r))`. Otherwise None.
    field_map: the off-resonance that was corrected, in Hz, on the image's grid. Otherwise None.

    With simultaneous slices, the image, its parts, the motion and both kinds of map have a first
    axis for the slices.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> kspace = cr.Encoding(series.shape)(series)
    >>> result = cr.reconstruct(kspace, method=cr.KtSLR(iterations=5))
    >>> result.image.shape, result.stopped_by, result.params["method"]
    ((8, 32, 32), 'iterations', 'ktslr')
    """

    image: Kind = field(repr=False)
    params: Mapping[str, Any]
    history: History = field(repr=False)
    parts: Mapping[str, Kind] = field(repr=False)
    residual: float
    stopped_by: str
    seconds: float
    placement: Placement = field(default_factory=Placement, repr=False)
    sens: Kind | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    basis: HostArray | None = field(default=None, repr=False)
    quality: Quality | None = field(default=None, repr=False)
    motion: Kind | None = field(default=None, repr=False)
    field_map: HostArray | None = field(default=None, repr=False)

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
    shape = shape[bool(result.placement.multiband) :]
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
    """What a callback is given after each iteration. If the callback returns True, the run stops.

    iteration: the one that has just ended, counted from 1.
    iterations: the most that will run.
    expected: how many will run if the pace stays as it is, where the solver knows; otherwise None.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> kspace = cr.Encoding(series.shape)(series)
    >>> result = cr.reconstruct(kspace, callback=lambda progress: progress.iteration == 3)
    >>> len(result.history), result.stopped_by
    (3, 'callback')
    """

    iteration: int
    iterations: int
    _estimate: Callable[[], Array] = field(repr=False)
    expected: int | None = None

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


def _unconverged(solver: Solver, iterations: int) -> tuple[str, ...]:
    """A warning if the solver's own limit stopped it too soon. The user's gets only a note."""
    if not (limit := solver.unfinished()):
        return ()
    finding = f"the image was still improving when the run ended, after {iterations} iterations"
    if limit == "given limit":
        log.info("%s. Without --iterations it takes as many as it needs", finding)
        return ()
    return (
        f"warning: {finding}, so it has not converged. Aliasing may remain, and changes may come"
        f" out too small. Try --planned-iterations {iterations}",
    )


def run_method(
    problem: LeastSquares,
    method: Method,
    export: Callable[[Array], Array],
    watch: Watch,
    began: float,
    *,
    more_parts: Callable[[Array], Mapping[str, Array]] = lambda x: {},
    facts: Mapping[str, Any] | None = None,
) -> tuple[Result, Fit]:
    """`export` turns the problem's unknown into an image for the caller, and `more_parts` into
    further parts. `facts` join the params, and so identify a checkpoint's job too. The caller
    makes the result's `quality` from the `Fit`."""
    backend, method = problem.backend, method.resolved(problem)
    solver, iterations = method.assemble(problem), known(method.iterations)
    params = method.as_params() | dict(facts or {})
    params["precision"] = "single" if problem.target.dtype == np.complex64 else "double"
    checkpoint = None
    if watch.checkpoint is not None:
        identity = (params | {"shape": problem.shape}, _fingerprint(problem))
        checkpoint = Checkpoint(Path(watch.checkpoint), watch.checkpoint_seconds, *identity)

    def estimate() -> Array:
        return method.finished(problem, solver.image())

    def report(done: int) -> bool:
        progress = Progress(
            done, iterations, lambda: export(estimate()), solver.expected_iterations(done)
        )
        return bool(watch.callback and watch.callback(progress))

    history, reason = iterate(solver, iterations, known(method.tolerance), report, checkpoint)
    fit = Fit.of(problem, estimate())
    result = Result(
        image=export(fit.x),
        params=params
        | solver.decisions()
        | {"backend": backend.describe(), "scale": problem.scale},
        history=history,
        parts={name: export(part) for name, part in solver.parts().items()}
        | dict(more_parts(fit.x)),
        residual=fit.residual,
        stopped_by=reason,
        seconds=time.perf_counter() - began,
        warnings=_unconverged(solver, iterations) if reason == "iterations" else (),
    )
    return result, fit
