"""The axis that is fitted: a series' frames, echoes or sets."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.api.fit import reader_of
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.fitting.catalogue import MODELS
from cupyrecon.io.writers.series import Series
from cupyrecon.io.writers.timing import AXES, setting_of, varying_axes
from cupyrecon.mri.placement import CLOCK, SETTINGS, VENC


def lengths_of(series: Series) -> dict[str, int]:
    return dict(zip(AXES, (*series.shape[:2], series.frames), strict=True))


def usual_axis(series: Series, model: str, arguments: Mapping[str, Any]) -> str:
    """That along which the model's setting changes; or else one as long as the list that is given.
    Among several, echo times go with echoes, flow encodings with sets, and others with frames."""
    varies, lengths = MODELS[model].varies, lengths_of(series)
    given = arguments.get("times", arguments.get("flip_angles") if "FlipAngle" in varies else None)
    order = {(): ("set", "echo", "frame"), ("EchoTime",): ("echo", "frame", "set")}
    several = [axis for axis in order.get(varies, ("frame", "set", "echo")) if lengths[axis] > 1]
    stated = [
        AXES[n] for key in varies if key != CLOCK for n in varying_axes(setting_of(series, key))
    ]
    fitting = [a for a in (*stated, *several) if given is not None and lengths[a] == len(given)]
    return (*fitting, *stated, *several, "frame")[0]


@dataclass(frozen=True)
class Stack:
    """The images along the fitted axis, of all slices, at one place along the other axes."""

    series: Series
    along: str
    index: Mapping[str, int]

    @classmethod
    def all_of(cls, series: Series, along: str) -> Iterator["Stack"]:
        others = {axis: n for axis, n in lengths_of(series).items() if axis != along}
        for place in np.ndindex(*others.values()):
            yield cls(series, along, dict(zip(others, place, strict=True)))

    def __len__(self) -> int:
        return lengths_of(self.series)[self.along]

    def settings(self) -> dict[str, HostArray]:
        """As `Placement.settings` gives them."""
        place = tuple(self.index.get(axis, slice(None)) for axis in AXES)
        found = {key: setting_of(self.series, key)[place] for key in (*SETTINGS, CLOCK)}
        found[VENC] = np.array(self.series.first.venc)
        return {key: own for key, own in found.items() if len(own) and np.isfinite(own).all()}

    def _of_slice(self, number: int) -> Any:
        if self.along == "frame":
            return self.series.part((self.index["set"], self.index["echo"], number))
        places = ({**self.index, self.along: n} for n in range(len(self)))
        return np.stack(
            [self.series.part((at["set"], at["echo"], number))[at["frame"]] for at in places]
        )

    def reader(self) -> Callable[[HostArray], Array]:
        """For rising numbers of voxels in the flattened (slices, *grid)."""
        readers = [reader_of(self._of_slice(n)) for n in range(self.series.shape[2])]
        size = int(np.prod(self.series.grid))

        def read(numbers: HostArray) -> Array:
            slices, inside = np.divmod(numbers, size)
            parts = [readers[n](inside[slices == n]) for n in np.unique(slices)]
            return np.concatenate(parts or [readers[0](inside)], axis=1)

        return read
