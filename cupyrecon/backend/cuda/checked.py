"""Deciding, step by step, between the tuned path and the library's."""

import copy
import os
from collections.abc import Callable
from typing import Any, Self

from cupyrecon.backend.cuda import trials
from cupyrecon.backend.cuda.library import LibraryBackend
from cupyrecon.backend.cuda.verdicts import Verdict, verdicts_for
from cupyrecon.errors import BackendError, RunError

PATHS = ("auto", "tuned", "library")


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

    def judge(self, trial: trials.Trial) -> Verdict:
        """Run `trial` now, and keep its verdict."""
        self.verdicts.keep(verdict := trials.judge(trial, self))
        try:
            self.synchronise()
        except RuntimeError as error:  # some faults leave a context unusable
            raise RunError(
                f"a tuned GPU step has stopped the device: {error}. Run again, and the library"
                " path takes its place; or set CUPYRECON_GPU_PATH=library"
            ) from error
        return verdict

    def _is_tuned(self, trial_for: Callable[..., trials.Trial], *sizes: Any) -> bool:
        """Whether to take the tuned step. If it is new to this device, it is tried first."""
        if self.path != "auto":
            return self.path == "tuned"
        if (key := (trial_for, *sizes)) not in self._is_tuned_at:
            trial = trial_for(*sizes)
            self._is_tuned_at[key] = (self.verdicts.find(trial.step) or self.judge(trial)).is_tuned
        return self._is_tuned_at[key]
