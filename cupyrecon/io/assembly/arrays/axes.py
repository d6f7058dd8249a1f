"""The axes of k-space: as named, or by a convention that its values bear out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.arrays import readings
from cupyrecon.io.assembly.arrays.companions import points_of
from cupyrecon.io.assembly.arrays.conventions import Convention, bart_axes, convention_for
from cupyrecon.io.assembly.arrays.evidence import is_encoded, middle_block
from cupyrecon.io.assembly.arrays.readings import Names, Reading
from cupyrecon.io.assembly.labelled import SAMPLES, SPACE, Labelled, parse_axes
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.containers import Container

# How much less doubt another reading needs: to be mentioned, and to overrule a firm convention.
_HINT, _PROOF = 0.9, 2.5
_MOST_OFFERED = 4


@dataclass(frozen=True)
class _Stored:
    """k-space, less any last axis of real and imaginary parts, and what comes with it."""

    block: HostArray
    shape: Shape
    others: Mapping[str, Any]  # sens, traj and mask
    has_spokes: bool  # those that --traj makes

    def around(self, *choices: Names) -> list[Reading]:
        maps = tuple(self.others["sens"].shape) if "sens" in self.others else None
        found = (readings.readings_around(self.block, self.shape, own, maps) for own in choices)
        return sorted((reading for own in found for reading in own), key=lambda r: r.doubt)

    def ranked(self) -> list[Reading]:
        if "traj" in self.others:
            return self.around(
                *readings.trajectory_names(self.block, self.shape, self.others["traj"])
            )
        if self.has_spokes:
            return self.around(*readings.spoke_names(self.block, self.shape))
        return self.around(readings.grid_names(self.block, self.shape))


def _unclear(stored: _Stored, ranked: list[Reading], pair: str) -> InputError:
    found = f"the axes of k-space, of shape {stored.shape}, are unclear"
    if not ranked and "traj" in stored.others:
        return InputError(
            f"{found}, and the trajectory, of shape {tuple(stored.others['traj'].shape)}, does not"
            " fit them. If it is the right one, name both with --axes and --traj-axes"
        )
    offers = " or ".join(f"--axes {reading}{pair}" for reading in ranked[:_MOST_OFFERED])
    return InputError(
        f"{found}. Name them, such as {offers or '--axes x,y,coil'}; the first fits best"
    )


def _rivals(stored: _Stored, names: Names) -> list[Reading]:
    """The readings that a convention's `names` are held against."""
    fixed = {axis: name for axis, name in names.items() if name in (*SPACE, *SAMPLES)}
    if "traj" in stored.others:
        if points_of(stored.others["traj"]).ndim - 1 > len(fixed):
            return []  # it tells the frames too
    elif not all(is_encoded(stored.block, axis) for axis in fixed) and not stored.has_spokes:
        seen = readings.grid_names(stored.block, stored.shape)
        is_elsewhere = not all(axis in seen for axis in list(fixed)[:2]) or len(seen) < len(fixed)
        if is_elsewhere and all(is_encoded(stored.block, axis) for axis in seen):
            fixed = dict(seen)
    return stored.around(fixed)


def _checked(stored: _Stored, convention: Convention, pair: str) -> tuple[Names | None, str | None]:
    """The names of the long axes, if they are not the convention's; and anything to warn of."""
    names = {
        a: name
        for a, (name, n) in enumerate(zip(convention.axes, stored.shape, strict=False))
        if n > 1
    }
    if not (rivals := _rivals(stored, names)):
        return None, None
    best, usual = rivals[0], next((r for r in rivals if r.names == names), Reading(names, 100))
    if usual.doubt - best.doubt < _HINT:
        return None, None
    if convention.is_firm and usual.doubt - best.doubt < _PROOF:
        return None, (
            f"k-space is read as {usual}, which is usual for such a file, but its values look more"
            f" like --axes {best}{pair}. Name the axes to be sure"
        )
    return best.names, (
        f"k-space is read as {best}, which its values show, and not as {usual}, which is usual for"
        " such a file. --axes names them"
    )


def _is_settled(stored: _Stored, ranked: list[Reading]) -> bool:
    """Whether a trajectory fits in one way only, and leaves at most an axis that holds coils."""
    if "traj" not in stored.others or not ranked:
        return False
    is_simple = set(ranked[0].names.values()) <= {"sample", "spoke", "coil"}
    return is_simple and all(other.doubt > ranked[0].doubt + 0.25 for other in ranked[1:])


def label_kspace(
    container: Container, name: str, array: Any, others: Mapping[str, Any], options: LoadOptions
) -> tuple[Labelled, str | None]:
    """With anything to warn of. `others` are the arrays that come with it: sens, traj, mask."""
    has_spokes = options.makes_spokes
    if options.axes:
        return Labelled.fit(array, parse_axes(options.axes, "axes"), "k-space"), None
    if container.format == "cfl":
        return bart_axes(array, "kspace", off_grid="traj" in others or has_spokes), None
    shape = tuple(array.shape)
    is_pair = array.dtype.kind != "c" and len(shape) > 2 and shape[-1] == 2
    pair, shape = ("complex",) * is_pair, shape[: len(shape) - is_pair]
    convention = convention_for(container, name, array, shape, others, has_spokes=has_spokes)
    usual = Labelled.fit(
        array, (*convention.axes, *pair) if convention else ("x",) * len(array.shape), "k-space"
    )
    if convention and (convention.is_certain or sum(n > 1 for n in shape) < 3):
        return usual, None
    if sum(n > 1 for n in shape) < 2:
        raise InputError(f"k-space has shape {shape}, which is no image. Name its axes with --axes")
    stored = _Stored(middle_block(array, is_pair=is_pair), shape, others, has_spokes)
    if convention:
        names, finding = _checked(stored, convention, ",complex" * is_pair)
    elif _is_settled(stored, ranked := stored.ranked()):
        names, finding = ranked[0].names, None
    else:
        raise _unclear(stored, ranked, ",complex" * is_pair)
    return usual if names is None else Labelled(
        array, (*map(names.get, range(len(shape))), *pair)
    ), finding
