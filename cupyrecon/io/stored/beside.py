"""The record and the BIDS sidecar that may lie beside a stored image."""

import re
from pathlib import Path
from typing import Any

from cupyrecon.errors import InputError
from cupyrecon.io.readers.cfl import pair_of
from cupyrecon.io.records import RECORD, VERSIONS
from cupyrecon.io.saving import record_path
from cupyrecon.io.text import read_json, read_versioned
from cupyrecon.io.writers.bids import SOFTWARE

_PART = re.compile(r"_(registered|low_rank|sparse)(?=\.nii\.gz$|\.\w+$)")
SHORTEST_FRAME = 0.03  # s. Converters put the sequence's TR where BIDS has the frame time


def output_of(path: Path) -> Path:
    """The name that a run was given, if `path` is its image or one of that image's parts."""
    if path.suffix.lower() == ".hdr" or (not path.exists() and pair_of(path)[0].exists()):
        path = pair_of(path)[0]
    path = path if path.name else path.absolute()
    whole = path.with_name(_PART.sub("", path.name))
    return whole if record_path(whole).is_file() and not record_path(path).is_file() else path


def record_of(path: Path) -> dict[str, Any]:
    file = record_path(output_of(path))
    if not file.is_file() or read_json(file).get("format") != RECORD:
        return {}
    record = read_versioned(file, VERSIONS)
    kinds = {"parts": list, "settings": dict, "series": dict, "warnings": list}
    if any(not isinstance(record.get(name, kind()), kind) for name, kind in kinds.items()):
        raise InputError(f"its record, {file}, is damaged. Mend it, or move it away")
    return record


def sidecar_of(nifti: Path) -> dict[str, Any]:
    file = nifti.with_name(re.sub(r"(?i)\.nii(\.gz)?$", ".json", nifti.name))
    facts = read_json(file) if file.is_file() else {}
    seconds, is_ours = facts.get("RepetitionTime"), facts.get("ConversionSoftware") == SOFTWARE
    is_short = isinstance(seconds, int | float) and seconds < SHORTEST_FRAME
    if not is_ours and (is_short or seconds == facts.get("RepetitionTimeExcitation")):
        facts.pop("RepetitionTime", None)
    return facts
