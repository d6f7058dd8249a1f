"""How much of a large series goes into a page."""

import math
from dataclasses import dataclass, replace

# Each step halves one thing down to a least count, until the series fits. Frames are spared for
# long, since the curves are what the page is for.
_STEPS = (
    *(("side", 128), ("slices", 16), ("frames", 100), ("side", 64), ("slices", 4)),
    *(("series", 4), ("frames", 25), ("slices", 1), ("series", 1), ("side", 4)),
)


@dataclass(frozen=True)
class Extent:
    series: int  # echoes and sets
    slices: int
    frames: int
    side: int  # the longer one, in pixels
    other_side: int
    maps: int = 0  # their images of one slice. Each takes the room of two frames

    def binning(self, whole: "Extent") -> int:
        return math.ceil(whole.side / self.side)

    def _values(self, whole: "Extent") -> int:
        pixels = self.side * math.ceil(whole.other_side / self.binning(whole))
        maps = math.ceil(self.maps * self.frames / whole.frames) if self.maps > 16 else self.maps
        return (self.series * self.frames + 2 * maps) * self.slices * pixels

    def within(self, most_values: int) -> "Extent":
        kept = self
        for name, least in _STEPS:
            while kept._values(self) > most_values and getattr(kept, name) >= 2 * least:
                kept = replace(kept, **{name: math.ceil(getattr(kept, name) / 2)})
        return kept

    def losses(self, whole: "Extent") -> str | None:
        """In words."""
        names = {"series": "echoes and sets", "slices": "slices", "frames": "frames"}
        lost = [
            f"{getattr(self, key)} of its {getattr(whole, key)} {name} are shown"
            for key, name in names.items()
            if getattr(self, key) < getattr(whole, key)
        ]
        if (side := self.binning(whole)) > 1:
            lost.insert(0, f"each pixel is the mean of {side} × {side}")
        if not lost:
            return None
        return f"This series is reduced to fit the page: {'; '.join(lost)}."
