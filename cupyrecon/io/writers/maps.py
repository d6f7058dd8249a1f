"""Coil maps, laid out so that --sens reads them back for the same scan."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cupyrecon.api.run import Result, image_shape
from cupyrecon.atomic import staged
from cupyrecon.backend.terms import HostArray, as_sets
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.labelled import PARTS
from cupyrecon.io.readers.cfl import DIMENSION_OF
from cupyrecon.io.writers.cfl import write_cfl
from cupyrecon.io.writers.series import Series
from cupyrecon.mri.placement import Placement

_SUFFIXES = (".npy", ".npz", ".cfl", ".mat")


def map_files(path: Path) -> list[Path]:
    """What is written for `path`."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"coil maps cannot be written to {path}. End its name in {', '.join(_SUFFIXES)}"
        )
    return [path, path.with_suffix(".hdr")] if path.suffix.lower() == ".cfl" else [path]


def _restacked(parts: list[tuple[HostArray, Placement]]) -> list[tuple[HostArray, Placement]]:
    """The slices of a stack of stars as volumes again, as the file has them."""
    if (stack := parts[0][1].stack) is None:
        return parts
    axis, count = stack
    volumes = []
    for start in range(0, len(parts), count):
        first = parts[start][1]
        index = {**first.index, "slice": first.index["slice"] // count}
        volume = np.stack([maps for maps, _ in parts[start : start + count]], axis=1 + axis)
        volumes.append((volume, replace(first, index=index, bart_dims=None)))
    return volumes


def write_maps(path: Path, results: Sequence[Result]) -> None:
    """The maps of a scan's parts. Those with fewer sets than others are filled up with zeros."""
    own = [as_sets(np.asarray(result.sens), image_shape(result)[1]) for result in results]
    sets, coils = max(map(len, own)), own[0].shape[1]
    as_frames = (
        np.concatenate([*maps, *itertools.repeat(0 * maps[0], sets - len(maps))]) for maps in own
    )
    series = Series.of(
        _restacked(
            [
                (m, replace(r.placement, second_time=None))
                for m, r in zip(as_frames, results, strict=True)
            ]
        )
    )
    maps = series.whole().reshape(*series.shape[:3], sets, coils, *series.grid)
    with staged(path) as partial:
        if (suffix := path.suffix.lower()) == ".cfl":
            space = (series.first.bart_dims or range(-1, len(series.grid)))[1:]
            write_cfl(partial, maps, (*(DIMENSION_OF[a] for a in (*PARTS, "map", "coil")), *space))
            return
        maps = maps.squeeze(tuple(axis for axis in range(4) if maps.shape[axis] == 1))
        if sets == image_shape(results[0])[0][-1] > 1 and maps.ndim == 4 and suffix != ".mat":
            maps = maps[None]  # maps of k-space's own shape would mark both as one volume's coils
        with partial.open("wb") as stream:
            if suffix == ".mat":
                from scipy.io import savemat

                coil = maps.ndim - len(series.grid) - 1
                savemat(
                    stream,
                    {"sens": maps.transpose(*range(coil + 1, maps.ndim), coil, *range(coil))},
                )
            elif suffix == ".npz":
                np.savez(stream, sens=maps)
            else:
                np.save(stream, maps)
