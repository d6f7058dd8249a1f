"""The files behind `recon --checkpoint FILE`.

A scan of one part has the solver's state in FILE. With several, part N has its state in FILE.N
while it is solved, and its result in FILE.N.v1.done from then on.
"""

import glob
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cupyrecon.api.run import Result
from cupyrecon.compat.runs import earlier_run, edition_of
from cupyrecon.errors import InputError
from cupyrecon.io.finished_parts import PART_VERSION, read_finished_part, write_finished_part
from cupyrecon.io.input_files import Checksums, differing_roles
from cupyrecon.job import Settings
from cupyrecon.mri.scan import Scan

_DONE = f".v{PART_VERSION}.done"


def resumed_edition(checkpoint: Path | None) -> dict[str, Any]:
    """{"edition": n} if the run to resume has begun in that one; or else nothing."""
    if checkpoint is None:
        return {}
    for file in [checkpoint, *checkpoint.parent.glob(f"{glob.escape(checkpoint.name)}.[0-9]*")]:
        is_done = file.name.endswith(_DONE)
        params = read_finished_part(file, {})[0].params if is_done else earlier_run(file)
        if edition := edition_of(params):
            return edition
    return {}


@dataclass(frozen=True)
class Checkpoints:
    path: Path
    scan: Scan
    settings: Settings
    checksums: Checksums

    def state_path(self, part: int) -> Path:
        return Path(f"{self.path}.{part}") if len(self.scan) > 1 else self.path

    def _result_path(self, part: int) -> Path:
        return Path(f"{self.path}.{part}{_DONE}")

    def _require_same_job(self, path: Path, notes: dict[str, Any]) -> None:
        ours = json.loads(json.dumps(self.settings.shaping_options()))
        differing = [name for name, value in notes["options"].items() if ours.get(name) != value]
        if differing := differing_roles(notes["checksums"], self.checksums) or differing:
            raise InputError(
                f"{path} is the checkpoint of another job (other {', '.join(differing)})."
                f" Delete {self.path}.*, or name another file"
            )

    def finished(self, *, with_maps: bool) -> dict[int, Result]:
        """The results of an earlier try at this job, by part."""
        parts = [part for part in range(len(self.scan)) if self._result_path(part).exists()]
        patient, results = self.settings.patient_of(self.scan) if parts else {}, {}
        for part in parts:
            result, notes = read_finished_part(self._result_path(part), patient)
            self._require_same_job(self._result_path(part), notes)
            is_probed = result.quality is not None and result.quality.retention is not None
            lacks_probe = self.settings.running.probe and not is_probed
            if (result.sens is not None or not with_maps) and not lacks_probe:
                results[part] = result
        return results

    def keep(self, part: int, result: Result) -> None:
        if len(self.scan) > 1:
            notes = {"options": self.settings.shaping_options(), "checksums": self.checksums}
            write_finished_part(self._result_path(part), result, notes)
            self.state_path(part).unlink(missing_ok=True)

    def delete(self) -> None:
        for part in range(len(self.scan)):
            self.state_path(part).unlink(missing_ok=True)
            self._result_path(part).unlink(missing_ok=True)
