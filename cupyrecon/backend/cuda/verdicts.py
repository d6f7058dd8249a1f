"""What trials have shown on a device, kept beside CuPy's kernel cache."""

import dataclasses
import functools
import hashlib
import json
import logging
import os
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from cupyrecon.atomic import write_json
from cupyrecon.backend.cuda.device import Device
from cupyrecon.backend.cuda.source import unit_source, units
from cupyrecon.backend.nvml import driver_version
from cupyrecon.errors import RunError

log = logging.getLogger("cupyrecon")

FORMAT, VERSION = "cupyrecon verdict", 1
_CLEARLY_SLOWER = 1.1  # closer times are a tie, which the noise of a shared GPU would decide


@dataclass(frozen=True)
class Verdict:
    """On one tuned step, at one size."""

    step: str
    fault: str | None = None  # how it failed, if it did
    error: float | None = None  # relative to the library path's result
    tuned_seconds: float | None = None
    library_seconds: float | None = None

    @property
    def gain(self) -> float | None:
        """How many times sooner the tuned step finished, if both were timed."""
        if not (self.tuned_seconds and self.library_seconds):
            return None
        return self.library_seconds / self.tuned_seconds

    @property
    def is_tuned(self) -> bool:
        """Whether runs use the tuned step."""
        return self.fault is None and (self.gain is None or self.gain * _CLEARLY_SLOWER > 1)


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


def _version_of(distribution: str) -> str:
    import importlib.metadata

    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return "absent"


class Verdicts:
    """A file for each, so that the workers of a node can share them without a lock.

    Another model of GPU, driver, library or kernel source gets another folder.
    """

    def __init__(self, device: Device) -> None:
        cupy = device.cupy
        self.machine = (
            f"{device.model}, driver {driver_version() or 'unknown'}, CuPy {cupy.__version__},"
            f" NVRTC {'.'.join(map(str, cupy.cuda.nvrtc.getVersion()))},"
            f" cuFINUFFT {_version_of('cufinufft')}"
        )
        launchers = sorted(files(__package__).iterdir(), key=lambda file: file.name)
        code = [file.read_text("utf-8") for file in launchers if file.name.endswith(".py")]
        code += map(unit_source, units())
        cache = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")  # noqa: PTH111
        self.folder = Path(cache) / "cupyrecon" / _digest(self.machine, *code)
        self._known: dict[str, Verdict] = {}

    def _path(self, step: str) -> Path:
        return self.folder / f"{_digest(step)}.json"

    def find(self, step: str) -> Verdict | None:
        """None also if its file is damaged, or of another version: the trial is run again."""
        if step not in self._known:
            with suppress(OSError, ValueError, TypeError, KeyError):
                stored = json.loads(self._path(step).read_text(encoding="utf-8"))
                verdict = Verdict(**stored["verdict"])
                if stored["version"] == VERSION and verdict.step == step:
                    _ = verdict.is_tuned  # its times must be numbers
                    self._known[step] = verdict
                    self._warn_if_faulty(verdict)
        return self._known.get(step)

    def keep(self, verdict: Verdict) -> None:
        self._known[verdict.step] = verdict
        content = {"format": FORMAT, "version": VERSION, "machine": self.machine}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_json(self._path(verdict.step), content | {"verdict": dataclasses.asdict(verdict)})
        except (OSError, RunError) as error:
            log.debug("a verdict holds only for this process: %s", error)
        self._warn_if_faulty(verdict)

    def _warn_if_faulty(self, verdict: Verdict) -> None:
        if verdict.fault:
            log.warning(
                "warning: the tuned GPU step for %s %s, so NVIDIA's slower library routine is"
                " used instead. The image is not affected. Please report this line and the output"
                " of cupyrecon doctor. (%s)",
                verdict.step,
                verdict.fault,
                self.machine,
            )


verdicts_for = functools.cache(Verdicts)
