"""The built-in signal models. Each has a file, whose `plan` checks what it is told."""

from collections.abc import Callable
from dataclasses import dataclass

from cupyrecon.fitting import kinetics
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.maps import Plan
from cupyrecon.fitting.models import (
    enhancement,
    extended_tofts,
    t1_flip_angles,
    t1_inversion,
    t1_look_locker,
    t1_saturation,
    t2,
    t2star,
    tofts,
    velocity,
)
from cupyrecon.mri.placement import CLOCK


@dataclass(frozen=True)
class BuiltIn:
    plan: Callable[[Inputs], Plan]
    maps: tuple[str, ...]  # all that it may make
    # What varies along the axis that it fits, by DICOM keyword. The first that a scan has counts.
    varies: tuple[str, ...]
    takes: tuple[str, ...] = ("times", "use_phase")


MODELS = {
    "t1-inversion": BuiltIn(t1_inversion.plan, ("T1",), ("InversionTime",)),
    "t1-look-locker": BuiltIn(t1_look_locker.plan, ("T1", "T1star"), ("InversionTime",)),
    "t1-saturation": BuiltIn(t1_saturation.plan, ("T1",), ("InversionTime", "RepetitionTime")),
    "t1-flip-angles": BuiltIn(
        t1_flip_angles.plan, ("T1",), ("FlipAngle",), ("flip_angles", "tr", "b1", "use_phase")
    ),
    "t2": BuiltIn(t2.plan, ("T2",), ("EchoTime",)),
    "t2star": BuiltIn(t2star.plan, ("T2star", "B0"), ("EchoTime",)),
    "velocity": BuiltIn(
        velocity.plan, ("velocity", "velocity_1", "velocity_2", "velocity_3"), (), ("venc",)
    ),
    "tofts": BuiltIn(tofts.plan, ("Ktrans", "ve", "delay"), (CLOCK,), kinetics.TAKES),
    "extended-tofts": BuiltIn(
        extended_tofts.plan, ("Ktrans", "ve", "vp", "delay"), (CLOCK,), kinetics.TAKES
    ),
    "enhancement": BuiltIn(
        enhancement.plan,
        ("peak", "upslope", "time_to_peak", "area"),
        (CLOCK,),
        ("times", "baseline_frames"),
    ),
}
