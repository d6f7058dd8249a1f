"""The options of a fit, as `fit`, `recon` and `batch` take them. Files are named, not yet read."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.fitting.catalogue import MODELS, RULES, require_taken
from cupyrecon.io.input_files import files_named
from cupyrecon.io.options import FIT_FILE_OPTIONS, is_keyword
from cupyrecon.io.readers.formats import split_reference
from cupyrecon.parameters import TEXT, Parameters, Rule, choice, flag_of, parameter, read_name

ALONG = ("frame", "echo", "set")
# Those that `fit` has under another name, which `recon` already uses for something else.
ARGUMENT_OF = {"fit_mask": "mask", "image_noise": "noise"}


def _read_numbers_or_name(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return read_name(value)
    return " ".join(map(repr, np.asarray(value, float).ravel().tolist()))


_NUMBERS = Rule("numbers, or a file of them", _read_numbers_or_name, "LIST|FILE")
_VALUE = Rule("a number, or a map's file", _read_numbers_or_name, "NUMBER|FILE")
_FILE = Rule(TEXT.expects, TEXT.read, "FILE")


@dataclass(frozen=True, kw_only=True)
class FitOptions(Parameters):
    fit: str | None = parameter(None, choice(*MODELS), "also write the maps of this model")
    fit_along: str | None = parameter(None, choice(*ALONG), "the axis to fit, if several could be")
    times: str | None = parameter(None, _NUMBERS, "inversion, recovery, echo or frame times, in s")
    flip_angles: str | None = parameter(None, _NUMBERS, "in degrees; for an uptake, just one")
    tr: str | None = parameter(None, _NUMBERS, "the sequence's repetition time, in s")
    b1: str | None = parameter(None, _VALUE, "the true flip angle over the nominal one")
    venc: str | None = parameter(None, _NUMBERS, "the velocity encoding, in m/s")
    t1: str | None = parameter(None, _VALUE, "T1 before the bolus in s, to convert a signal")
    relaxivity: float | None = parameter(None, RULES["relaxivity"], "the agent's, in l/(mmol·s)")
    concentration: bool | None = parameter(
        None, RULES["concentration"], "the series is in mmol/l, whatever it looks like"
    )
    baseline_frames: tuple[int, ...] | None = parameter(
        None, RULES["baseline_frames"], "the frames before the bolus: N, or FIRST,STOP"
    )
    aif: str | None = parameter(None, _FILE, "the plasma's input function in mmol/l, or parker")
    aif_region: str | None = parameter(None, _FILE, "an artery, whose mean is the input function")
    aif_delay: float | str | None = parameter(
        None, RULES["aif_delay"], "its delay in s, or voxel to fit one in each; else one is fitted"
    )
    blood_t1: float | None = parameter(None, RULES["blood_t1"], "T1 in --aif-region, in s")
    haematocrit: float | None = parameter(
        None, RULES["haematocrit"], "for an input function of blood; 0.42 for parker or a region"
    )
    fit_mask: str | None = parameter(None, _FILE, "the voxels to fit")
    roi: str | None = parameter(None, _FILE, "regions, each of which gets its curve and values")
    image_noise: float | None = parameter(
        None, RULES["noise"], "its deviation in the series; else the residuals tell it"
    )
    use_phase: bool | None = parameter(
        None, RULES["use_phase"], "fit complex values; by default, if their phase follows the model"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fit:
            require_taken(self.fit, [ARGUMENT_OF.get(name, name) for name in self.stated()])
        elif names := [*self.stated(), *["fit_along"] * bool(self.fit_along)]:
            raise InputError(f"{flag_of(names[0])} is for a fit. Name its model with --fit")

    def stated(self) -> dict[str, Any]:
        """Those that become arguments of `fit`."""
        own = {name: value for name, value in vars(self).items() if value is not None}
        return {name: value for name, value in own.items() if name not in ("fit", "fit_along")}

    def files(self) -> list[Path]:
        """Every file that the fit would read."""
        named = {k: v for k, v in self.stated().items() if k in FIT_FILE_OPTIONS}
        paths = (
            split_reference(text)[0] for name, text in named.items() if not is_keyword(name, text)
        )
        return [
            file
            for path in paths
            for file in (
                sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else files_named(path)
            )
        ]
