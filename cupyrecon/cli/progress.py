"""A progress bar on a terminal, and occasional plain lines anywhere else."""

import sys
import time

_WIDTH = 30
_BAR_SECONDS, _LINE_SECONDS = 0.1, 5.0


class ProgressDisplay:
    def __init__(self, unit: str, *, quiet: bool) -> None:
        self.unit, self.quiet, self.is_bar = unit, quiet, sys.stderr.isatty()
        self._shown_at, self._open = -_LINE_SECONDS, False

    def show(self, done: int, total: int, label: str = "") -> None:
        now = time.monotonic()
        if self.quiet or (
            done < total and now - self._shown_at < (_BAR_SECONDS if self.is_bar else _LINE_SECONDS)
        ):
            return
        self._shown_at, text = now, f"{self.unit} {done}/{total}{label}"
        if self.is_bar:
            filled = _WIDTH * done // max(1, total)
            print(f"\r[{'#' * filled:{_WIDTH}}] {text}\x1b[K", end="", file=sys.stderr, flush=True)
            self._open = True
        else:
            print(text, file=sys.stderr, flush=True)

    def __enter__(self) -> "ProgressDisplay":
        return self

    def __exit__(self, *error: object) -> None:
        if self._open:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
