"""A cluster's workers: which of them can take this batch's steps, and on what device."""

import hashlib
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cupyrecon.errors import InputError, RunError
from cupyrecon.workers import FaultRecord, device_name

_RETURN_SECONDS = 120  # a worker that has left may be restarting


@dataclass(eq=False)
class Worker:
    """One process. A restarted worker is a new one."""

    address: str
    threads: int
    device: str
    is_stopped: bool = False  # its GPU context is


def _inspector() -> Callable[[Mapping[str, int]], tuple[str, list[str]]]:
    """Dask sends a nested function as code, so it also runs where cupyrecon is another, or none."""

    def inspect(sizes: Mapping[str, int]) -> tuple[str, list[str]]:
        """Its cupyrecon, and those of the paths that it does not see. A folder has no size."""
        try:
            import cupyrecon
        except ImportError:
            return "no cupyrecon", []
        code = hashlib.sha256()
        for file in sorted(Path(cupyrecon.__file__).parent.rglob("*.py")):
            code.update(file.read_bytes())

        def sees(path: Path, size: int) -> bool:
            try:
                return path.is_dir() if size < 0 else path.stat().st_size == size
            except OSError:
                return False

        unseen = [path for path, size in sizes.items() if not sees(Path(path), size)]
        return f"cupyrecon {cupyrecon.__version__} (code {code.hexdigest()[:8]})", unseen

    return inspect


@dataclass(frozen=True)
class Requirements:
    """What a worker that someone else has started must have, and see."""

    version: str
    witness: Path  # a new folder within the output's, which only those who share its disk can see
    sizes: Mapping[str, int]  # of the input files

    @classmethod
    def of(cls, witness: Path, inputs: Iterable[Path]) -> "Requirements":
        sizes = {str(file): file.stat().st_size for file in inputs if file.is_file()}
        return cls(_inspector()({})[0], witness, sizes)

    def objection_to(self, ask: Callable[..., Any]) -> str | None:
        """`ask` calls a function on the worker."""
        version, unseen = ask(_inspector(), {str(self.witness): -1, **self.sizes})
        if version != self.version:
            return f"has {version}, and this batch has {self.version}"
        if str(self.witness) in unseen:
            return f"cannot see the output folder {self.witness.parents[1]}"
        more = f" and {len(unseen) - 1} more" * (len(unseen) > 1)
        return f"cannot see {unseen[0]}{more}" if unseen else None


class Roster:
    """Workers may join and leave at any time, and each is checked before it gets a step."""

    def __init__(self, client: Any, faults: FaultRecord, required: Requirements | None) -> None:
        self._client, self._faults, self._required = client, faults, required
        self._refused: dict[str, str] = {}
        self._left_at: dict[str, float] = {}  # by device
        self.workers: dict[str, Worker] = {}

    def _admit(self, address: str, threads: int) -> None:
        def ask(question: Callable[..., Any], *arguments: Any) -> Any:
            return self._client.run(question, *arguments, workers=[address])[address]

        try:
            objection = self._required and self._required.objection_to(ask)
            if not objection:
                self.workers[address] = Worker(address, threads, ask(device_name))
        except OSError:  # it has just left
            return
        except Exception as error:  # another Python or Dask fails in all sorts of ways
            objection = f"cannot run this cupyrecon, and may have another Python: {error!r}"
        if objection:
            self._refused[address] = f"the worker {address} {objection}"
            self._faults.warn(f"{self._refused[address]}, so it gets no work")

    def _present(self) -> dict[str, int]:
        try:
            if self._client.status == "running":
                return dict(self._client.nthreads())
        except (OSError, AttributeError):  # the second, if the client lets go of it meanwhile
            pass
        raise RunError(
            "the Dask scheduler was lost. What is finished is kept: start it again, and run the"
            " same command for the rest"
        )

    def _strike_off(self, address: str) -> None:
        self._left_at[self.workers.pop(address).device] = time.monotonic()

    def refresh(self) -> None:
        present = self._present()
        for address in self.workers.keys() - present.keys():
            self._strike_off(address)
        for address in sorted(present.keys() - self.workers.keys() - self._refused.keys()):
            self._admit(address, present[address])
        if present and present.keys() <= self._refused.keys():
            objections = (self._refused[address] for address in sorted(present))
            raise InputError("\n  ".join(["no worker can run this batch:", *objections]))

    def returning_devices(self) -> list[str]:
        """Those whose worker has left only just now."""
        lately = time.monotonic() - _RETURN_SECONDS
        return [device for device, left_at in self._left_at.items() if left_at > lately]

    def replace(self, worker: Worker, cause: str) -> None:
        """After a fault of its device. Each of its steps reports the same one."""
        if worker.is_stopped:
            return
        worker.is_stopped = True
        self._faults.note(worker.device, cause)
        try:
            self._client.restart_workers([worker.address], raise_for_error=False)
            self._strike_off(worker.address)  # one with a fixed port comes back at the same address
        except ValueError:
            self._faults.warn(
                f"the worker {worker.address} has no nanny to restart it, so its GPU stays unused"
            )
        except (OSError, AttributeError):  # the next `refresh` says if the scheduler is lost
            pass
