"""The options that say how a scan is prepared and calibrated."""

import os
import re
from dataclasses import dataclass
from typing import Any

from cupyrecon.compat.recipes import EDITION, RECIPES, Recipe
from cupyrecon.parameters import (
    SWITCH,
    Parameters,
    Rule,
    checked,
    listed,
    number,
    parameter,
    read_name,
    whole,
)

MOST_MAP_SETS, MOST_SLICES = 4, 16
LONGEST_DWELL = 1e-3  # s
AUTO = "auto"
WIDEST_FIELD = 2.0
MOST_CURVES, MOST_PHASES = 64, 1000
CARDIAC, RESPIRATORY, NO_GATING = "cardiac", "respiratory", "none"
_LEARNT = re.compile(r"auto\s*:\s*([-+.\d]*)", re.IGNORECASE)


def motions_in(gate: str) -> tuple[str, ...] | None:
    """Those that the option names, in its order; None if it names a file."""
    words = tuple(re.split(r"[\s,;+]+", gate.strip().lower()))
    if words == (NO_GATING,):
        return ()
    return words if set(words) <= {CARDIAC, RESPIRATORY} and len(set(words)) == len(words) else None


def is_learnt(basis: str) -> bool:
    return bool(_LEARNT.fullmatch(basis.strip()))


def _read_word_or_path(value: Any) -> str:
    return read_name(os.fsdecode(value))


def _read_basis(value: Any) -> str:
    text = _read_word_or_path(value)
    learnt = _LEARNT.fullmatch(text.strip())
    if text.strip().lower() == "auto":
        raise ValueError
    return f"auto:{whole(1, MOST_CURVES).read(learnt[1])}" if learnt else text


_BASIS = Rule(f"a file, or auto:K with K from 1 to {MOST_CURVES}", _read_basis)
_GATE = Rule("cardiac, respiratory, both with a comma, none, or a file", _read_word_or_path)
_FIELD_MAP = Rule("a file, or auto", _read_word_or_path, "FILE|auto")
DWELL = number(0, LONGEST_DWELL, above=True)
_PHASES = listed(whole(1, MOST_PHASES), f"one or two whole numbers from 1 to {MOST_PHASES}", 1, 2)


@dataclass(frozen=True, kw_only=True)
class Preparation(Parameters):
    """What is left as None is decided from the scan."""

    spokes_per_frame: int | None = parameter(None, whole(), "cut continuous spokes into frames")
    frame_seconds: float | None = parameter(None, number(0, above=True), "the time between frames")
    gate: str | None = parameter(
        None, _GATE, "sort by motion: cardiac, respiratory, cardiac,respiratory, none, or a FILE"
    )
    phases: tuple[int, ...] | None = parameter(
        None, _PHASES, "the bins of each motion in --gate, such as 20 or 20,4"
    )
    readout_seconds: float | None = parameter(
        None, number(0, above=True), "the time between readouts, to gate a scan with no time stamps"
    )
    basis: str | None = parameter(
        None, _BASIS, "a temporal subspace basis: FILE, or auto:K to learn K curves"
    )
    field_map: str | None = parameter(
        None, _FIELD_MAP, "correct off-resonance: a map in Hz, as FILE or FILE:VARIABLE; or auto"
    )
    dwell_seconds: float | None = parameter(
        None, DWELL, "the time between a readout's samples, if the file does not state it"
    )
    multiband: int | None = parameter(
        None, whole(1, MOST_SLICES), "this many slices were excited at once, with CAIPIRINHA"
    )
    correct_delays: bool | None = parameter(
        None, SWITCH, "correct radial gradient delays; by default, if that clearly helps"
    )
    recentre: bool = parameter(True, SWITCH, "move the centre of k-space to where the data has it")
    drop_outliers: bool = parameter(True, SWITCH, "leave out spikes and broken coils")
    whiten: bool = parameter(True, SWITCH, "prewhiten the coils' noise")
    coils: int | None = parameter(
        None, whole(0), "compress to this many virtual coils; 0 keeps all"
    )
    widen: float | None = parameter(
        None,
        number(1, WIDEST_FIELD),
        "for a non-Cartesian scan, solve on a field of view this much wider",
    )
    map_sets: int | None = parameter(
        None,
        whole(1, MOST_MAP_SETS),
        "sets of sensitivity maps; by default a second one for fold-over",
    )
    edition: int = parameter(
        EDITION,
        whole(1, EDITION),
        "1 and 2 take the steps of releases 0.1.0 and 0.2.0",
    )

    def __post_init__(self) -> None:
        if isinstance(self.basis, str) and self.basis.lower() == "auto":  # not to pass for None
            checked("basis", self.basis, _BASIS)
        estimates_field = str(self.field_map).strip().lower() == AUTO
        super().__post_init__()
        if estimates_field:  # which is not the same as None here
            object.__setattr__(self, "field_map", AUTO)

    @property
    def recipe(self) -> Recipe:
        return RECIPES[self.edition]

    @property
    def finds_centre(self) -> bool:
        return self.recentre and self.recipe.finds_centre

    @property
    def learnt_curves(self) -> int | None:
        return int(self.basis[5:]) if self.basis and is_learnt(self.basis) else None

    @property
    def estimates_field(self) -> bool:
        return self.field_map == AUTO

    @property
    def asks_for_gating(self) -> bool:
        return self.gate is not None and motions_in(self.gate) != ()
