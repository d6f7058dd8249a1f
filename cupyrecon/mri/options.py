"""The options that say how a scan's samples are prepared."""

from dataclasses import dataclass

from cupyrecon.parameters import SWITCH, Parameters, parameter, whole


@dataclass(frozen=True, kw_only=True)
class Preparation(Parameters):
    spokes_per_frame: int | None = parameter(None, whole(), "cut continuous spokes into frames")
    correct_delays: bool = parameter(False, SWITCH, "measure and correct radial gradient delays")
    coils: int | None = parameter(
        None, whole(0), "compress to this many virtual coils; 0 keeps all"
    )
    whiten: bool = parameter(True, SWITCH, "whiten the coils with the file's noise scans")
