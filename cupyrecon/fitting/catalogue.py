"""The built-in models by name, and the arguments that each takes.

The commands need this for their flags, so it imports none of the models.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from cupyrecon.errors import InputError
from cupyrecon.mri.placement import CLOCK
from cupyrecon.parameters import SWITCH, choice, either, flag_of, listed, number, suggestion, whole

PARKER = "parker"  # as the input function
EACH_VOXEL = "voxel"  # as its delay
LONGEST_T1 = 20.0  # s


@dataclass(frozen=True)
class BuiltIn:
    """Its formula is in the file of its name, under `models`."""

    maps: tuple[str, ...]  # all that it may make
    # What varies along the axis that it fits, by DICOM keyword. The first that a scan has counts.
    varies: tuple[str, ...]
    takes: tuple[str, ...] = ("times", "use_phase")


_FOR_ALL = ("mask", "roi", "noise")
_KINETIC = (
    *("times", "aif", "aif_times", "aif_region", "aif_delay", "haematocrit", "blood_t1"),
    *("t1", "b1", "tr", "flip_angles", "relaxivity", "baseline_frames", "concentration"),
)
MODELS = {
    "t1-inversion": BuiltIn(("T1",), ("InversionTime",)),
    "t1-look-locker": BuiltIn(("T1", "T1star"), ("InversionTime",)),
    "t1-saturation": BuiltIn(("T1",), ("InversionTime", "RepetitionTime")),
    "t1-flip-angles": BuiltIn(("T1",), ("FlipAngle",), ("flip_angles", "tr", "b1", "use_phase")),
    "t2": BuiltIn(("T2",), ("EchoTime",)),
    "t2star": BuiltIn(("T2star", "B0"), ("EchoTime",)),
    "velocity": BuiltIn(("velocity", "velocity_1", "velocity_2", "velocity_3"), (), ("venc",)),
    "tofts": BuiltIn(("Ktrans", "ve", "delay"), (CLOCK,), _KINETIC),
    "extended-tofts": BuiltIn(("Ktrans", "ve", "vp", "delay"), (CLOCK,), _KINETIC),
    "enhancement": BuiltIn(
        ("peak", "upslope", "time_to_peak", "area"), (CLOCK,), ("times", "baseline_frames")
    ),
}

# Of the arguments that are no arrays.
RULES = {
    "relaxivity": number(0, 1000, above=True),
    "concentration": SWITCH,
    "baseline_frames": listed(whole(0), "a count of frames, or FIRST,STOP", 1, 2),
    "aif_delay": either(number(-3600, 3600), choice(EACH_VOXEL)),
    "blood_t1": number(0, LONGEST_T1, above=True),
    "haematocrit": number(0, 1, below=True),
    "noise": number(0, above=True),
    "use_phase": SWITCH,
}


def option(name: str) -> str:
    """As a message names it, for the command and for Python."""
    return f"{flag_of(name)} ({name}= in Python)"


def model_named(name: object) -> str:
    plain = str(name).strip().lower().replace("_", "-")
    if plain not in MODELS:
        raise InputError(f"there is no model {name!r}. {suggestion(plain, MODELS)}")
    return plain


def require_taken(model: str | None, names: Iterable[str]) -> None:
    """An option that the model would ignore is a misunderstanding. None is a user's own model."""
    takes = MODELS[model].takes if model else ("times",)
    for name in names:
        if name not in (*takes, *_FOR_ALL):
            raise InputError(f"{model or 'a model of your own'} takes no {option(name)}")
