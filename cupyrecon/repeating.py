"""Repeating a run from its record, as `recon --repeat` does."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cupyrecon.api.run import Result
from cupyrecon.errors import InputError
from cupyrecon.io.input_files import (
    INITIAL,
    SCAN,
    Checksums,
    checksum,
    differing_roles,
    files_named,
)
from cupyrecon.io.options import FILE_OPTIONS, FIT_FILE_OPTIONS, LoadOptions, is_keyword
from cupyrecon.io.readers.formats import split_reference
from cupyrecon.io.records import RecordedPart, RecordedRun, read_recorded_run
from cupyrecon.job import Settings
from cupyrecon.methods import Method, as_method
from cupyrecon.mri.scan import Scan
from cupyrecon.parameters import flag_of

# Machines and backends differ by about a tenth of these.
_SAME_SCALE, _SAME_RESIDUAL = 1e-3, 0.02
_ROUNDED_RESIDUAL = 2e-3  # in single precision, a smaller one is mostly rounding error


def _found(run: RecordedRun, role: str, reference: str, scan: Path) -> str:
    """A recorded FILE or FILE:VARIABLE. It may have moved together with the scan or the record."""
    path, variable = split_reference(reference)
    recorded = run.checksums.get(role, {}) if run.checksums else {}
    folders = [*(Path(file).parent for file in recorded), scan.parent, run.path.parent]
    places = dict.fromkeys([path, *(folder / path.name for folder in folders)])
    there = [place for place in places if os.path.exists(files_named(place)[0])]  # noqa: PTH110
    if not there:
        raise InputError(
            f"the run in {run.path} read {path}, which is not found. Name it with {flag_of(role)}"
        )
    same = (
        place
        for place in there
        if recorded and checksum(files_named(place)[0]) in recorded.values()
    )
    found = next(same, there[0])
    return f"{found}:{variable}" if variable else str(found)


def _is_as_recorded(result: Result, part: RecordedPart) -> bool:
    """The scale comes from the data alone, and the residual from the data and the image."""
    same_scale = math.isclose(result.params["scale"], part.scale, rel_tol=_SAME_SCALE)
    return same_scale and math.isclose(
        result.residual, part.residual, rel_tol=_SAME_RESIDUAL, abs_tol=_ROUNDED_RESIDUAL
    )


@dataclass(frozen=True)
class Repeat:
    """A recorded run, with the flags that were given beside `--repeat` on top."""

    run: RecordedRun
    settings: Settings
    initial: str | None
    is_changed: bool  # by a flag that shapes the image

    @classmethod
    def of(
        cls, record: Path, scan: Path, flags: Mapping[str, Any], initial: str | None
    ) -> "Repeat":
        if flags.get("params"):
            raise InputError("--repeat restores the method's parameters, so it takes no --params")
        run = read_recorded_run(record)
        recorded = _recorded_settings(run)
        named = {role: getattr(recorded.reading, role) for role in FILE_OPTIONS}
        if flags.get("fit", recorded.fitting.fit) == recorded.fitting.fit:
            named |= {role: getattr(recorded.fitting, role) for role in FIT_FILE_OPTIONS}
        files = {
            role: _found(run, role, text, scan)
            for role, text in named.items()
            if text and not is_keyword(role, text) and role not in flags
        }
        settings = Settings.of(files | dict(flags), recorded)
        is_changed = settings.shaping_options() != recorded.shaping_options()
        if run.initial and not initial:
            initial = _found(run, INITIAL, run.initial, scan)
        return cls(run, settings, initial, is_changed)

    def other_input(self, scan: Scan, checksums: Checksums) -> str | None:
        """A warning, if the input shows at once not to be the recorded one."""
        if self.run.checksums and (roles := differing_roles(self.run.checksums, checksums)):
            names = (role if role == SCAN else f"{flag_of(role)} file" for role in roles)
            cause = f"the checksum of the {' and the '.join(names)} differs"
        elif not self.is_changed and list(scan.indices) != [part.index for part in self.run.parts]:
            cause = "it has other slices, echoes or sets"
        else:
            return None
        return (
            f"the input is not the one that {self.run.path} records: {cause}. The recorded options"
            " are used, and automatic values are chosen anew"
        )

    def methods(self) -> list[Method]:
        """For each part, with every automatic value as the recorded run chose it."""
        return [as_method(part.params) for part in self.run.parts]

    def other_outcome(self, results: Sequence[Result]) -> str | None:
        """A warning, if a run with `methods` did not end as the recorded one did."""
        if all(map(_is_as_recorded, results, self.run.parts)):
            return None
        if self.run.checksums:
            cause = "The input is the same, so compare this record's versions and reading with it"
        else:
            cause = "Either the input is not the recorded one, or that run was given --initial"
        return f"the run did not come out as {self.run.path} records it. {cause}"


def _recorded_settings(run: RecordedRun) -> Settings:
    try:
        return Settings.from_dict(run.settings)
    except InputError as error:
        raise InputError(f"{run.path}: {error}") from error


def not_restored(settings: Settings, initial: str | None = None) -> str | None:
    """A warning, if `--params` names a record whose run had more than its method's parameters."""
    if not settings.running.params:
        return None
    try:
        run = read_recorded_run(Path(settings.running.params))
        recorded = _recorded_settings(run)
    except InputError:  # a parameter file, or a record that was cut down to serve as one
        return None
    usual = LoadOptions()
    left_out = [
        flag_of(name, value)
        for name, value in vars(recorded.reading).items()
        if value != getattr(usual, name) == getattr(settings.reading, name)
    ]
    left_out += [flag_of(INITIAL, run.initial)] if run.initial and not initial else []
    if any(as_method(part.params) != as_method(run.parts[0].params) for part in run.parts):
        left_out.append("each slice's, echo's and set's own weights (all take the first's)")
    if not left_out:
        return None
    return (
        f"--params restores only the method's parameters. Of the run in {run.path}, it leaves out"
        f" {', '.join(left_out)}. To repeat that run, use recon --repeat"
    )
