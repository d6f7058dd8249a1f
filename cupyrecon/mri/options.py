"""The options that say how a scan is prepared and calibrated."""

from dataclasses import dataclass

from cupyrecon.parameters import SWITCH, Parameters, number, parameter, whole

EDITION = 2  # rises when the same scan and options come to pose another problem
MOST_MAP_SETS = 4
WIDEST_FIELD = 2.0


@dataclass(frozen=True, kw_only=True)
class Preparation(Parameters):
    """What is left as None is decided from the scan."""

    spokes_per_frame: int | None = parameter(None, whole(), "cut continuous spokes into frames")
    frame_seconds: float | None = parameter(None, number(0, above=True), "the time between frames")
    correct_delays: bool | None = parameter(
        None, SWITCH, "correct radial gradient delays; by default, if that clearly helps"
    )
    recentre: bool = parameter(True, SWITCH, "move the centre of k-space to where the data has it")
    drop_outliers: bool = parameter(True, SWITCH, "leave out spikes and broken coils")
    whiten: bool = parameter(True, SWITCH, "even out the coils' noise")
    coils: int | None = parameter(
        None, whole(0), "compress to this many virtual coils; 0 keeps all"
    )
    widen: float | None = parameter(
        None, number(1, WIDEST_FIELD), "off the grid, solve on a field of view this much wider"
    )
    map_sets: int | None = parameter(
        None, whole(1, MOST_MAP_SETS), "sets of coil maps; by default a second one for fold-over"
    )
    edition: int = parameter(
        EDITION, whole(1, EDITION), "1 prepares the scan and estimates maps as release 0.1.0 did"
    )
