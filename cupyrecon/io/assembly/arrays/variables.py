"""Which of a file's arrays is k-space, and which its trajectory, when their names do not tell."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.errors import InputError, TooLargeError
from cupyrecon.io.assembly.arrays.companions import COMPANION_NAMES, points_of
from cupyrecon.io.readers.containers import Container, values_of
from cupyrecon.mri.trajectory import readout_axis

KSPACE_NAMES = ("kspace", "ksp", "kdata", "kus", r"kspace_(single_)?(full|sub\d+)")
_FEWEST_VALUES = 32  # a smaller array holds settings
_MOST_ARRAYS, _LARGEST_TRAJECTORY = 64, 1 << 25  # that are looked into


def _is_trajectory(array: Any) -> bool:
    """Whether each readout runs smoothly between the centre of k-space and its edge."""
    shape = [n for n in array.shape if n > 1]
    has_components = array.dtype.kind == "c" or (len(shape) > 1 and {2, 3} & {shape[0], shape[-1]})
    if not has_components or not _FEWEST_VALUES <= math.prod(shape) <= _LARGEST_TRAJECTORY:
        return False
    points = np.nan_to_num(points_of(array)[..., :2]).astype(float)
    readouts = np.moveaxis(points, readout_axis(points[None]) - 1, 0)
    radii = np.linalg.norm(readouts, axis=-1)
    if len(readouts) < 8 or not radii.any():
        return False
    bends = np.linalg.norm(np.diff(readouts, 2, axis=0), axis=-1)
    crosses = (radii.min(axis=0) < 0.15 * radii.max()) & (radii.max(axis=0) > 0.4 * radii.max())
    return bool(crosses.mean() > 0.9 and np.median(bends) < 0.1 * np.median(radii))


def _sizeable(container: Container) -> dict[str, Any]:
    names = [
        n
        for n in container.names
        if not (n.endswith("}") and n.rpartition("{")[0] in container.names)
    ]
    if len(names) > _MOST_ARRAYS:
        return {}
    arrays = {}
    for name in names:
        try:
            arrays[name] = container.get(name)
        except TooLargeError:
            raise
        except InputError:  # such as a cell of settings
            continue
    return {
        name: array for name, array in arrays.items() if math.prod(array.shape) >= _FEWEST_VALUES
    }


def _only_complex(container: Container) -> str | None:
    taken = container.named(*COMPANION_NAMES["sens"], *COMPANION_NAMES["mask"])
    found = [
        name
        for name, array in _sizeable(container).items()
        if array.dtype.kind == "c" and name not in taken and not _is_trajectory(array)
    ]
    return found[0] if len(found) == 1 else None


def _only_sizeable(container: Container) -> str | None:
    names = list(_sizeable(container))
    return names[0] if len(names) == 1 else None


def kspace_name(container: Container, wanted: str | None) -> str:
    """As asked for, or by its usual name; or else the only complex array that is nothing else."""
    if wanted is not None:
        return container.find(wanted)
    if container.format in ("cfl", "npy"):
        return container.names[0]
    if found := container.named(*KSPACE_NAMES) or container.whole().named(*KSPACE_NAMES):
        if len(found) > 1:
            raise container.unclear(KSPACE_NAMES, "k-space", "--variable")
        return found[0]
    return (
        _only_complex(container)
        or _only_complex(container.whole())
        or _only_sizeable(container)
        or _only_sizeable(container.whole())
        or container.choose(None, (), "k-space", "--variable")
    )


def unnamed_trajectory(container: Container, kspace: str) -> Any | None:
    """The only trajectory beside `kspace`; or its components, if they are kx, ky and kz."""
    components = [found[0] for axis in "xyz" if (found := container.named(f"k_?{axis}"))]
    arrays = [values_of(container.get(name)).squeeze() for name in components]
    if len(arrays) > 1 and len({array.shape for array in arrays}) == 1:
        candidates = [np.stack(arrays, axis=-1).real]
    else:
        others = replace(container, names=[name for name in container.names if name != kspace])
        candidates = list(_sizeable(others).values())
    fitting = [array for array in candidates if _is_trajectory(array)]
    return fitting[0] if len(fitting) == 1 else None
