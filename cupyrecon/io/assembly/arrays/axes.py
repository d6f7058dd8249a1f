"""The axes of k-space: as named, or by a convention that its values bear out."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.compat.recipes import Recipe
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.arrays import readings
from cupyrecon.io.assembly.arrays.companions import points_of
from cupyrecon.io.assembly.arrays.conventions import (
    Convention,
    bart_axes,
    convention_for,
    own_layout,
)
from cupyrecon.io.assembly.arrays.evidence import is_encoded, is_flat, middle_block
from cupyrecon.io.assembly.arrays.readings import IMPOSSIBLE, Names, Reading
from cupyrecon.io.assembly.labelled import SAMPLES, SPACE, Labelled, parse_axes
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.containers import Container

# How much less doubt another reading needs: to be mentioned, and to overrule a firm convention.
_HINT, _PROOF = 0.9, 2.5
# The same for a documented layout. Frames that differ are no hint, and a proof takes unlike masks.
_DOCUMENTED_HINT, _DOCUMENTED_PROOF = 1.15, 4.0
_MOST_OFFERED = 4


@dataclass(frozen=True)
class Axes:
    kspace: Labelled
    finding: str | None = None  # to warn of
    is_correction: bool = False  # the values overruled a convention


@dataclass(frozen=True)
class _Stored:
    """k-space, and what comes with it."""

    array: Any
    others: Mapping[str, Any]  # sens, traj and mask
    has_spokes: bool  # those that --traj makes
    recipe: Recipe

    @property
    def pair_axis(self) -> int | None:
        """The first or last axis, if it holds the real and imaginary parts."""
        shape = self.array.shape
        if self.array.dtype.kind == "c" or len(shape) < 3:
            return None
        return -1 if shape[-1] == 2 else 0 if shape[0] == 2 else None

    @property
    def shape(self) -> Shape:
        """Without that axis."""
        return tuple(self.array.shape)[
            {None: slice(None), 0: slice(1, None), -1: slice(-1)}[self.pair_axis]
        ]

    @functools.cached_property
    def block(self) -> HostArray:
        return middle_block(self.array, self.pair_axis)

    def with_pair(self, names: Iterable[Any]) -> tuple[Any, ...]:
        return (*["complex"] * (self.pair_axis == 0), *names, *["complex"] * (self.pair_axis == -1))

    def labelled(self, reading: Reading) -> Labelled:
        return Labelled(self.array, self.with_pair(map(reading.names.get, range(len(self.shape)))))

    def as_option(self, reading: Reading) -> str:
        return f"--axes {','.join(self.with_pair([str(reading)]))}"

    def around(self, *choices: Names) -> list[Reading]:
        maps = tuple(self.others["sens"].shape) if "sens" in self.others else None
        found = (
            readings.readings_around(self.block, self.shape, own, maps, self.recipe)
            for own in choices
        )
        return sorted((reading for own in found for reading in own), key=lambda r: r.doubt)

    def ranked(self) -> list[Reading]:
        if "traj" in self.others:
            return self.around(
                *readings.trajectory_names(self.block, self.shape, self.others["traj"])
            )
        if self.has_spokes:
            return self.around(*readings.spoke_names(self.block, self.shape))
        return self.around(readings.grid_names(self.block, self.shape))


def _unclear(stored: _Stored, ranked: list[Reading]) -> InputError:
    found = f"the axes of k-space, of shape {stored.shape}, are unclear"
    if not ranked and "traj" in stored.others:
        return InputError(
            f"{found}, and the trajectory, of shape {tuple(stored.others['traj'].shape)}, does not"
            " fit them. If it is the right one, name both with --axes and --traj-axes"
        )
    offers = " or ".join(map(stored.as_option, ranked[:_MOST_OFFERED]))
    return InputError(
        f"{found}. Name them, such as {offers or '--axes x,y,coil'}; the first fits best"
    )


def _may_be_grid(stored: _Stored, named: Names, seen: Names) -> bool:
    """Whether the `named` axes may be k-space, although the `seen` ones look more like it.

    A bolus peaks along the frames, and a thin object has flat k-space.
    """
    peaked = sum(is_encoded(stored.block, axis) for axis in named)
    own, other = (math.prod(stored.shape[axis] for axis in axes) for axes in (named, seen))
    return peaked >= 2 or other < 2 * own


def _rivals(stored: _Stored, names: Names, *, is_documented: bool) -> list[Reading]:
    """The readings that a convention's `names` are held against."""
    fixed = {axis: name for axis, name in names.items() if name in (*SPACE, *SAMPLES)}
    if "traj" in stored.others:
        if points_of(stored.others["traj"]).ndim - 1 > len(fixed):
            return []  # it tells the frames too
    elif not stored.has_spokes:
        seen, block = readings.grid_names(stored.block, stored.shape), stored.block
        unseen = [axis for axis in fixed if axis not in seen]
        # Either the grid lies on other axes altogether, or one of its axes is no k-space.
        is_false = any(axis not in fixed for axis in seen) or any(is_flat(block, a) for a in unseen)
        has_doubt = not all(is_encoded(block, axis) for axis in unseen)
        is_false = is_false and not (is_documented and _may_be_grid(stored, fixed, seen))
        if is_false and has_doubt and all(is_encoded(block, axis) for axis in seen):
            fixed = dict(seen)
    return stored.around(fixed)


def _checked(stored: _Stored, convention: Convention) -> Axes:
    usual = Labelled.fit(stored.array, stored.with_pair(convention.axes), "k-space")
    lengths = zip(convention.axes, stored.shape, strict=False)
    names = {axis: name for axis, (name, length) in enumerate(lengths) if length > 1}
    if convention.is_certain or len(names) < 3:
        return Axes(usual)
    is_documented = convention.is_firm and stored.recipe.keeps_documented_axes
    if not (rivals := _rivals(stored, names, is_documented=is_documented)):
        return Axes(usual)
    own = next((r for r in rivals if r.names == names), Reading(names, math.inf))
    may_lack_coils = is_documented and len(stored.shape) == 3  # one coil's frames are often kept so
    if (
        convention.is_firm
        and "coil" in names.values()
        and own.doubt < IMPOSSIBLE
        and not may_lack_coils
    ):
        # Simulated coils can be as alike as frames, so that alone does not deny that there are any.
        rivals = [rival for rival in rivals if "coil" in rival.names.values()]
    best = rivals[0]
    hint, proof = (_DOCUMENTED_HINT, _DOCUMENTED_PROOF) if is_documented else (_HINT, _PROOF)
    if own.doubt - best.doubt < hint:
        return Axes(usual)
    if convention.is_firm and own.doubt - best.doubt < proof:
        finding = (
            f"k-space is read as {own}, which is usual for such a file, but its values look more"
            f" like {stored.as_option(best)}. To be sure, name the axes with --axes"
        )
        return Axes(usual, finding)
    finding = (
        f"k-space is read as {best}, because its values do not fit {own}, which is usual for such"
        " a file. If this is wrong, name the axes with --axes"
    )
    return Axes(stored.labelled(best), finding, is_correction=True)


def _is_settled(stored: _Stored, ranked: list[Reading]) -> bool:
    """Whether a trajectory fits in one way only, and leaves at most an axis that holds coils."""
    if "traj" not in stored.others or not ranked:
        return False
    is_simple = set(ranked[0].names.values()) <= {"sample", "spoke", "coil"}
    return is_simple and all(other.doubt > ranked[0].doubt + 0.25 for other in ranked[1:])


def _own_layout_borne_out(stored: _Stored) -> Convention | None:
    """For lengths that suggest another order, such as more coils than pixels along an axis."""
    if "traj" in stored.others or not (
        axes := own_layout(stored.shape, has_spokes=stored.has_spokes)
    ):
        return None
    peaked = {axis for axis in range(len(axes)) if is_encoded(stored.block, axis)}
    expected = {3} if stored.has_spokes else {2, 3}
    return Convention(axes) if expected <= peaked and 1 not in peaked else None


def kspace_axes(
    container: Container, name: str, others: Mapping[str, Any], options: LoadOptions
) -> Axes:
    """`others` are the arrays that come with k-space: sens, traj and mask."""
    array, has_spokes = container.get(name), options.makes_spokes
    if options.axes:
        return Axes(Labelled.fit(array, parse_axes(options.axes, "axes"), "k-space"))
    if container.format == "cfl":
        return Axes(bart_axes(array, "kspace", off_grid="traj" in others or has_spokes))
    if array.dtype.kind not in "biufc":
        raise InputError(f"k-space must hold numbers, not {array.dtype}")
    stored = _Stored(array, others, has_spokes, options.recipe)
    usual = convention_for(
        container, name, array, stored.shape, others, options.recipe, has_spokes=has_spokes
    )
    if not usual and container.format in ("npy", "npz"):
        usual = _own_layout_borne_out(stored)
    if usual:
        return _checked(stored, usual)
    if sum(n > 1 for n in stored.shape) < 2:
        raise InputError(f"k-space has shape {stored.shape}, which is no image")
    if not _is_settled(stored, ranked := stored.ranked()):
        raise _unclear(stored, ranked)
    return Axes(stored.labelled(ranked[0]))
