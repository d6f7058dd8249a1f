"""The ways to read an array of k-space, ranked by how well its values bear them out."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.compat.recipes import Recipe
from cupyrecon.io.assembly.arrays.companions import points_of
from cupyrecon.io.assembly.arrays.evidence import Neighbours, is_encoded, neighbours, peakedness
from cupyrecon.io.assembly.labelled import SAMPLES, SPACE
from cupyrecon.mri.trajectory import readout_axis

Names = Mapping[int, str]  # by axis
_ALIKE, _UNLIKE = 0.08, 0.5  # differences between neighbours
IMPOSSIBLE = 10.0
_RARITY = {"coil": 0.0, "frame": 0.0, "slice": 0.3, "echo": 0.5, "set": 0.6, "average": 0.7}


@dataclass(frozen=True)
class Reading:
    """`doubt` adds up what speaks against it: about 1 for each hint, and 10 for a proof."""

    names: Names
    doubt: float

    def __str__(self) -> str:
        return ",".join(name for _, name in sorted(self.names.items()))


def _doubt(name: str, found: Neighbours, length: int, maps: Shape | None) -> float:
    alike = found.difference is not None and found.difference < _ALIKE
    unlike = found.difference is not None and found.difference > _UNLIKE
    if name == "coil":
        lacks_maps = maps is not None and length not in maps
        return IMPOSSIBLE * (found.have_own_masks or lacks_maps) + 2 * alike
    if name == "frame":
        return float(unlike)
    return _RARITY[name] + 3 * found.have_own_masks + (unlike if name == "average" else alike)


def readings_around(
    block: HostArray, shape: Shape, fixed: Names, maps: Shape | None, recipe: Recipe
) -> list[Reading]:
    """Every naming of the axes that are not `fixed`, the best first. `maps` is their shape."""
    encoded = [axis for axis, name in fixed.items() if name in (*SPACE, *SAMPLES)]
    free = [axis for axis, n in enumerate(shape) if n > 1 and axis not in fixed]
    is_telling = any(is_encoded(block, axis) for axis in encoded)
    found = [neighbours(block, axis, encoded, recipe) for axis in free]
    found = found if is_telling else [Neighbours(own.have_own_masks, None) for own in found]
    has_coil_maps = maps is not None and sum(n > 1 for n in maps) > max(
        2, len(set(fixed.values()) & set(SPACE))
    )
    readings = []
    for names in itertools.permutations([n for n in _RARITY if n not in fixed.values()], len(free)):
        own = zip(names, found, free, strict=True)
        doubt = sum(_doubt(name, seen, shape[axis], maps) for name, seen, axis in own)
        doubt += ("coil" not in names) * (IMPOSSIBLE if has_coil_maps else 0.1)
        readings.append(Reading({**fixed, **dict(zip(free, names, strict=True))}, doubt))
    return sorted(readings, key=lambda reading: reading.doubt)


def _most_peaked(block: HostArray, shape: Shape) -> list[int]:
    """The axes, with the likeliest ones of k-space first: long, and peaked."""
    scores = [math.log(n * min(peakedness(block, axis), 1e3)) for axis, n in enumerate(shape)]
    return [axis for axis in np.argsort(scores, kind="stable")[::-1].tolist() if shape[axis] > 1]


def grid_names(block: HostArray, shape: Shape) -> Names:
    axes = _most_peaked(block, shape)
    count = 2 + (len(axes) > 2 and is_encoded(block, axes[2]))
    return dict(zip(sorted(axes[:count]), SPACE, strict=False))


def spoke_names(block: HostArray, shape: Shape) -> list[Names]:
    """For spokes with no stored trajectory. Any long axis but that of the samples may be theirs."""
    sample, *others = _most_peaked(block, shape)
    stack = {axis: "partition" for axis in others[:1] if is_encoded(block, axis)}
    others = sorted(set(others) - set(stack), key=lambda axis: -shape[axis])
    return [{sample: "sample", axis: "spoke", **stack} for axis in others[:2]]


def trajectory_names(block: HostArray, shape: Shape, traj: Any) -> list[Names]:
    """Each way to find the trajectory's axes among those of k-space, in its order or in reverse."""
    points = np.nan_to_num(points_of(traj))
    lengths, sample = points.shape[:-1], readout_axis(points[None]) - 1
    outer = sorted(set(range(len(lengths))) - {sample}, key=lambda axis: abs(axis - sample))
    heights = points[..., 2] if points.shape[-1] == 3 else np.zeros(lengths)
    stack = [a for a in outer if np.ptp(heights) and not np.ptp(heights.take(0, a))][:1]
    names = {sample: "sample", **dict.fromkeys(stack, "partition")}
    names |= zip(
        [a for a in outer if a not in stack], ("spoke", "frame", "slice", "echo"), strict=False
    )
    found: list[Names] = []
    for order in (list(range(len(lengths))), list(range(len(lengths)))[::-1]):
        for axes in itertools.combinations(range(len(shape)), len(lengths)):
            if len(names) == len(lengths) and all(
                shape[a] == lengths[o] for a, o in zip(axes, order, strict=True)
            ):
                found.append({axis: names[own] for axis, own in zip(axes, order, strict=True)})
        if found:
            break
    for own in found if points.shape[-1] == 2 else ():
        peaked = [axis for axis in range(len(shape)) if axis not in own and is_encoded(block, axis)]
        found[found.index(own)] = {**own, **dict.fromkeys(peaked[:1], "partition")}
    return found
