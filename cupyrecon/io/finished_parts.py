"""The result of one slice, echo and set, kept on disk until the scan's others are done."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.api.run import Result, held_image
from cupyrecon.atomic import staged
from cupyrecon.errors import RunError
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.placement import Placement
from cupyrecon.quality.figures import as_entry, from_entry
from cupyrecon.solvers.driver import History

PART_VERSION = 1  # in each file's name
_FACTS = ("params", "residual", "stopped_by", "seconds", "warnings")
_PART_PREFIX = "part "


def write_finished_part(path: Path, result: Result, notes: Mapping[str, Any]) -> None:
    """`notes` are the caller's own. The patient's details are never stored."""
    placement: dict[str, Any] = dataclasses.asdict(result.placement) | {"patient": {}}
    facts = {name: getattr(result, name) for name in _FACTS}
    facts["quality"] = result.quality and as_entry(result.quality)
    arrays: dict[str, Any] = {_PART_PREFIX + name: own for name, own in result.parts.items()}
    image = held_image(result)
    arrays |= vars(image) if isinstance(image, Expansion) else {"image": image}
    arrays |= {"history": dataclasses.astuple(result.history)}
    maps = {"sens": result.sens, "field_map": result.field_map}
    arrays |= {name: own for name, own in maps.items() if own is not None}
    with staged(path) as partial, partial.open("wb") as stream:
        np.savez(stream, facts=json.dumps([facts, placement, notes]), **arrays)


def read_finished_part(path: Path, patient: Mapping[str, str]) -> tuple[Result, dict[str, Any]]:
    """The result and its notes. A damaged file is deleted, so that the next run makes it anew."""
    try:
        with path.open("rb") as stream, np.load(stream) as kept:
            facts, placement, notes = json.loads(str(kept["facts"]))
            quality = facts.pop("quality", None)  # releases up to 0.2.0 kept none
            names = (name for name in kept.files if name.startswith(_PART_PREFIX))
            series = Expansion(kept["basis"], kept["coefficients"]) if "basis" in kept else None
            return Result(
                kept["image"] if series is None else series,
                basis=None if series is None else series.basis.reshape(-1, series.basis.shape[-1]),
                history=History(*kept["history"]),
                parts={name.removeprefix(_PART_PREFIX): kept[name] for name in names},
                placement=Placement(**(placement | {"patient": patient})),
                sens=kept.get("sens"),
                field_map=kept.get("field_map"),
                quality=quality and from_entry(quality),
                **facts,
            ), notes
    except MemoryError:
        raise
    except Exception as error:
        path.unlink(missing_ok=True)
        raise RunError(f"a finished part, {path}, was damaged. Run the command again") from error
