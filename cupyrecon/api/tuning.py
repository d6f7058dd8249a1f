"""Choosing k-t SLR's parameters from the scan alone, by holding samples out."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from cupyrecon.api.memory import run_bytes, within_memory
from cupyrecon.api.scans import calibrated, checked_part, prepared
from cupyrecon.backend import complex_dtype, select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Shape
from cupyrecon.calibration.error import with_total_error
from cupyrecon.compat.runs import edition_of, resolved_in
from cupyrecon.errors import InputError
from cupyrecon.methods import KtSLR, Method, as_method, defaults
from cupyrecon.methods.base import known, quick_solve
from cupyrecon.mri.holdout import Holdout
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import pose
from cupyrecon.penalties.base import for_exponent

MOST_TRIALS = 15
_TRIAL_ITERATIONS = 24
_LEAST_GAIN = 0.02  # the share by which the held-out error must fall

Move = Callable[[KtSLR], KtSLR]


def _scaled(**factors: float) -> Move:
    return lambda m: replace(m, **{name: getattr(m, name) * f for name, f in factors.items()})


def _exponent(name: str, weight: str, p: float, typical: float) -> Move:
    def move(method: KtSLR) -> KtSLR:
        matched = for_exponent(getattr(method, weight), getattr(method, name), p, typical)
        changes: dict[str, Any] = {name: p, weight: matched}
        return replace(method, **changes)

    return move


def _resized(factor: float) -> Move:
    return lambda m: replace(
        m, block=tuple(max(2, round(side * factor)) for side in known(m.block))
    )


def _searches(given: KtSLR, first: KtSLR) -> Iterator[tuple[list[Move], bool]]:
    """Opposite moves for each parameter that was left free, and whether a good one is repeated."""
    rank_free = given.rank_weight is None and bool(first.rank_weight)
    if rank_free:
        yield [_scaled(rank_weight=2), _scaled(rank_weight=1 / 2)], True
    if given.tv_weight is None:
        yield [_scaled(tv_weight=3), _scaled(tv_weight=1 / 3)], True
    if rank_free and given.p_rank is None:
        others = [p for p in (0, 0.5, 0.8) if p != first.p_rank]
        yield [_exponent("p_rank", "rank_weight", p, defaults.TYPICAL_RANK) for p in others], False
    if first.rank_weight and first.block and given.block == "auto":
        yield [_resized(1.5), _resized(0.7)], False
    if given.tv_weight is None and given.p_tv is None:
        other = 0.5 if first.p_tv == 1 else 1.0
        yield [_exponent("p_tv", "tv_weight", other, defaults.TYPICAL_GRADIENT)], False


def _better_than_default(given: KtSLR, holdout: Holdout) -> KtSLR | None:
    problem = with_total_error(holdout.scan, holdout.posed).problem
    recipe = holdout.scan.options.recipe
    best = usual = cast(KtSLR, resolved_in(recipe, given, problem))
    warm = replace(problem, start=quick_solve(best, problem))

    def error(method: KtSLR) -> float:
        trial = replace(method, iterations=_TRIAL_ITERATIONS, continuation=1.0, tolerance=0.0)
        return holdout.error(quick_solve(trial, warm))

    least, trials = error(best), 1
    for moves, repeats in _searches(given, best):
        for move in moves:
            improved = False
            while trials < MOST_TRIALS and (repeats or not improved):
                trials += 1
                if (value := error(move(best))) > least * (1 - _LEAST_GAIN):
                    break
                best, least, improved = move(best), value, True
            if improved:
                break
    if best is usual:
        return None
    tuned = _with_choices(given, best)
    # Where data are few, a warm trial hardly moves, though the same weights do harm in a cold run.
    cold = holdout.error(quick_solve(resolved_in(recipe, tuned, problem), problem))
    is_better = cold < holdout.error(warm.start) * (1 - _LEAST_GAIN)
    return tuned if is_better else None


def _default(given: KtSLR, scan: ScanPart, backend: Backend, dtype: np.dtype[Any]) -> KtSLR:
    """The choices for the whole scan. Those for nine tenths of it would lose up to 0.1 dB."""
    problem = with_total_error(scan, pose(scan, backend, dtype)).problem
    return _with_choices(given, cast(KtSLR, resolved_in(scan.options.recipe, given, problem)))


def _with_choices(given: KtSLR, found: KtSLR) -> KtSLR:
    names = ["smoothing", "rank_weight", "tv_weight", "p_rank", "p_tv", "block", "band_block"]
    names += ["patches"] * bool(found.patches)
    return replace(given, **{name: getattr(found, name) for name in names})


def tune(
    kspace: Any,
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
    **options: Any,
) -> KtSLR:
    """Choose the regularisation weights, exponents and block sizes of `KtSLR` by cross-validation.

    A tenth of the readouts are held out. The search starts from the defaults, and looks for the
    parameters whose image x, reconstructed from the other readouts, has the least

        ‖A_held x − y_held‖².

    kspace, mask, traj, sens, weights, basis, shape, traj_units: the scan, as in `reconstruct`.
    field_map, sample_times, slice_phases: likewise.
    method: a `KtSLR` with a gradient solver, as the default has. The values that it sets are kept.
    backend, precision, options: as in `reconstruct`.

    Returns a `KtSLR`. Pass it to `reconstruct`, for this scan or for others of the same protocol.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> lines = np.random.default_rng(0).random((8, 1, 32)) < 0.4
    >>> mask = lines | (abs(np.arange(32) - 16) < 3)  # random lines, and the centre
    >>> kspace = cr.Encoding(series.shape, mask=mask)(series)
    >>> method = cr.tune(kspace, mask=mask)
    >>> method.rank_weight > 0
    True
    """
    given, dtype = as_method(method), complex_dtype(precision)
    if not isinstance(given, KtSLR) or not given.follows_gradients:
        raise InputError("tuning is for the ktslr method with its default solver")
    arrays = {"mask": mask, "traj": traj, "sens": sens, "weights": weights, "basis": basis}
    arrays |= {"shape": shape, "traj_units": traj_units}
    arrays |= {"field_map": field_map, "sample_times": sample_times, "slice_phases": slice_phases}
    scan = checked_part(kspace, arrays, edition_of(method) | options)
    selected = select_backend(backend, scan.kspace)
    scan = calibrated(prepared(scan, selected), given, selected, dtype)
    needed = run_bytes(scan, given, dtype, selected) + scan.kspace.size * dtype.itemsize

    def search(active: Backend) -> KtSLR:
        better = _better_than_default(given, Holdout(scan, active, dtype))
        return better or _default(given, scan, active, dtype)

    return within_memory(selected, needed, search)
