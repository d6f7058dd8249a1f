"""Deciding, step by step, between the tuned path and the library's."""

import copy
import os
from collections.abc import Callable
from typing import Any, Self

from cupyrecon.backend.comparison import Prepared, allowed_disagreement, disagreement
from cupyrecon.backend.cuda.library import LibraryBackend
from cupyrecon.backend.cuda.trials import Trial
from cupyrecon.backend.cuda.verdicts import Verdict, verdicts_for
from cupyrecon.backend.reference import NumpyBackend
from cupyrecon.errors import BackendError, RunError

PATHS = ("auto", "tuned", "library")
_TIMED_CALLS = 3
_ELEMENTS_PER_MULTIPROCESSOR = 1 << 14  # enough work that launching is not all that is timed


class CheckedBackend(LibraryBackend):
    """The library path, and the verdicts by which a subclass may leave it."""

    def __init__(self, device: int | None = None) -> None:
        self.path = os.environ.get("CUPYRECON_GPU_PATH", "").strip().lower() or "auto"
        if self.path not in PATHS:
            raise BackendError(
                f"CUPYRECON_GPU_PATH must be one of {', '.join(PATHS)}, not {self.path!r}"
            )
        super().__init__(device)
        self.verdicts = verdicts_for(self.gpu)
        self._is_tuned_at: dict[tuple[Any, ...], bool] = {}

    def on_path(self, path: str) -> Self:
        """A twin that takes the tuned steps or the library's, whatever the verdicts."""
        twin = copy.copy(self)
        twin.path = path
        return twin

    def judge(self, trial: Trial) -> Verdict:
        """Run `trial` now, and keep its verdict."""
        self.verdicts.keep(verdict := _verdict_on(trial, self))
        try:
            self.synchronise()
        except RuntimeError as error:  # some faults leave a context unusable
            raise RunError(
                f"a tuned GPU step has stopped the device: {error}. Run again, and the library"
                " path takes its place; or set CUPYRECON_GPU_PATH=library"
            ) from error
        return verdict

    def _is_tuned(self, trial_for: Callable[..., Trial], *sizes: Any) -> bool:
        """Whether to take the tuned step. If it is new to this device, it is tried first."""
        if self.path != "auto":
            return self.path == "tuned"
        if (key := (trial_for, *sizes)) not in self._is_tuned_at:
            trial = trial_for(*sizes)
            self._is_tuned_at[key] = (self.verdicts.find(trial.step) or self.judge(trial)).is_tuned
        return self._is_tuned_at[key]


def _seconds(prepared: Prepared, inputs: list[Any], backend: CheckedBackend) -> float:
    """The least of a few calls, by the device's own clock, which also runs while the host works."""
    cuda, times = backend.xp.cuda, []
    for _ in range(_TIMED_CALLS):
        for array, saved in zip(prepared.changed, inputs, strict=True):
            array[...] = saved
        backend.synchronise()
        start, stop = cuda.Event(), cuda.Event()
        start.record()
        prepared.call()
        stop.record()
        stop.synchronize()
        times.append(cuda.get_elapsed_time(start, stop) / 1000)
    return float(min(times))


def _run(trial: Trial, side: CheckedBackend, elements: int) -> tuple[list[Any], float | None]:
    prepared = trial.prepare(side, elements)
    inputs = [array.copy() for array in prepared.changed]
    outputs = prepared.outputs(side)  # this call also compiles and plans
    return outputs, None if trial.against_host else _seconds(prepared, inputs, side)


def _verdict_on(trial: Trial, backend: CheckedBackend) -> Verdict:
    """Memory that runs out or is corrupt says nothing of the step, so that is raised."""
    elements = backend.gpu.multiprocessors * _ELEMENTS_PER_MULTIPROCESSOR
    elements = min(elements, max(1 << 10, backend.work_bytes // (8 * trial.dtype.itemsize)))
    if trial.against_host:
        host = NumpyBackend()
        expected, library_seconds = trial.prepare(host, elements).outputs(host), None
    else:
        expected, library_seconds = _run(trial, backend.on_path("library"), elements)
    try:
        outputs, tuned_seconds = _run(trial, backend.on_path("tuned"), elements)
    except Exception as error:  # from the compiler, the launch or the kernel
        if backend.is_short_of_memory(error) or "ECC" in (backend.fault() or ""):
            raise
        summary = " ".join(str(error).split())[:200]
        return Verdict(trial.step, fault=f"fails with {type(error).__name__}: {summary}")
    error_found = disagreement(outputs, expected)
    if error_found > allowed_disagreement(trial.dtype):
        return Verdict(trial.step, fault=f"differs from its reference by {error_found:.1e}")
    return Verdict(trial.step, None, error_found, tuned_seconds, library_seconds)
