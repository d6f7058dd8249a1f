"""A solver's whole state in a file, so that a run resumes to the same image."""

import json
import math
import time
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.atomic import staged
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.errors import InputError
from cupyrecon.solvers.base import Solver

FORMAT, VERSION = "cupyrecon checkpoint", 1
# For a fingerprint's scale and energy, and its two sums over Aᴴy. Estimated coil maps are in those,
# and their fit magnifies the rounding in which machines differ to about 1e-4.
_LEEWAY = np.array([1e-4, 1e-4, 1e-3, 1e-3])
_UNREADABLE = (
    OSError,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    RecursionError,
    zipfile.BadZipFile,
)


def _in_words(value: Any) -> str:
    """Of a parameter that is the caller's own function or array."""
    if callable(value):
        return f"the function {getattr(value, '__qualname__', type(value).__qualname__)}"
    return f"an array of shape {value.shape}"


def _as_json(content: Any) -> str:
    return json.dumps(content, default=_in_words)


def _same(first: Any, second: Any) -> bool:
    """Values that are measured from the data differ in their last digits between machines."""
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-3)
    return bool(first == second)


def _stores(solver: Solver) -> list[dict[str, Array]]:
    return [solver.state, *(penalty.memory for penalty in solver.penalties)]


def stored_parameters(path: Path) -> dict[str, Any]:
    """Those of the job in a checkpoint; none if there is no such file, or it cannot be read."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            return dict(json.loads(str(stored["header"]))["parameters"])
    except _UNREADABLE:
        return {}  # restoring it says what is wrong


@dataclass
class Checkpoint:
    """`parameters` and `fingerprint`, some sums over all the data, identify the job."""

    path: Path
    every_seconds: float
    parameters: dict[str, Any]
    fingerprint: list[float]
    _saved_at: float = field(default_factory=time.monotonic)

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.every_seconds

    def save(self, solver: Solver, history: HostArray) -> None:
        header = {"format": FORMAT, "version": VERSION, "scalars": solver.scalars}
        header |= {"parameters": self.parameters, "fingerprint": self.fingerprint}
        arrays: dict[str, Any] = {
            f"{index}:{name}": solver.backend.to_host(array)
            for index, store in enumerate(_stores(solver))
            for name, array in store.items()
        }
        with staged(self.path) as partial, partial.open("wb") as stream:
            np.savez(stream, header=_as_json(header), history=history, **arrays)
        self._saved_at = time.monotonic()

    def restore(self, solver: Solver) -> HostArray | None:
        """Load the file into `solver`, and return the history; None if there is no file."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                header = json.loads(str(stored["header"]))
                self._require_same_job(header)
                solver.scalars = header["scalars"]
                for key in stored.files:
                    index, _, name = key.partition(":")
                    if name:
                        _stores(solver)[int(index)][name] = solver.backend.to_device(stored[key])
                history: HostArray = stored["history"]
                return history
        except InputError:
            raise
        except _UNREADABLE as error:
            raise InputError(f"{self.path} is not a whole checkpoint. Name another file") from error

    def _require_same_job(self, header: dict[str, Any]) -> None:
        if header["format"] != FORMAT or header["version"] > VERSION:
            raise InputError(f"{self.path} is not a checkpoint that this version can read")
        ours = json.loads(_as_json(self.parameters))
        differing = [
            name for name, value in header["parameters"].items() if not _same(ours.get(name), value)
        ]
        if not np.allclose(header["fingerprint"], self.fingerprint, rtol=_LEEWAY, atol=0):
            differing = ["data"]
        if differing:
            raise InputError(
                f"{self.path} is the checkpoint of another job (other {', '.join(differing)})."
                " Delete it, or name another file"
            )
