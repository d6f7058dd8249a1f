"""The probe's lesions: their kinds, their time curves, and where in the body they go."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.quality.figures import BRIEF, LASTING, ONE_FRAME, STILL

Kind = tuple[int, str]  # a width in pixels, and a duration

# A lasting change of 5 pixels is left out: it is the easiest to keep, and would outweigh the rest.
_IN_SERIES = ((3, ONE_FRAME), (5, ONE_FRAME), (3, BRIEF), (5, BRIEF), (3, LASTING))
_IN_STILL = ((3, STILL), (5, STILL))
_PEAKS = (0.3, 0.7)  # of the series: when a passing change peaks
_ONSETS = (0.3, 0.5)  # of the series: when a lasting change begins
_BRIEF_WIDTH = 0.12  # of the series: a Gaussian of this 1/e half-width is over half for a fifth
_RISE = 0.05  # of the series: the time constant of a lasting change
_BRIGHT = 0.6  # of the mean magnitude: lesions go where the image is brighter
_MARGIN = 4  # pixels, from a lesion's centre to the edge of the body
# What is kept depends on the place, so there must be many lesions. But close ones share low-rank
# blocks, and many make the series less sparse. benchmarks/probe.py checks these against few.
_SPACING = 12  # pixels
_OF_EACH_KIND, _FEWEST_OF_EACH_KIND = 8, 5
_MOST_SOLVES = 5  # enough for one of each kind, if there is room for only one at a time


@dataclass(frozen=True)
class Lesion:
    kind: Kind
    voxels: HostArray  # their indices, (count, ndim)
    curve: HostArray  # (frames,), with a peak of about 1


def _curve(duration: str, sampled: HostArray, rng: np.random.Generator) -> HostArray:
    """`sampled` says which frames have samples, and has the shape of the time axes.

    Each lesion has its own timing, since low rank would keep a curve that many share. With two
    time axes, the curve runs along the inner one.
    """
    frames = sampled.shape[-1]
    usable = np.flatnonzero(sampled.reshape(-1, frames).any(axis=0))
    earliest, latest = _ONSETS if duration == LASTING else _PEAKS
    moment = usable[round(rng.uniform(earliest, latest) * (len(usable) - 1))]
    time = (np.arange(frames) - moment) / frames
    curves = {
        ONE_FRAME: time == 0,
        BRIEF: np.exp(-((time / _BRIEF_WIDTH) ** 2)),
        LASTING: 1 / (1 + np.exp(-time / _RISE)),
        STILL: np.ones(frames),
    }
    return np.asarray((curves[duration] * sampled).ravel(), float)


def _ball(centre: HostArray, width: int, grid: Shape) -> HostArray:
    offsets = np.indices((width,) * len(grid)).reshape(len(grid), -1).T - width // 2
    voxels = centre + offsets[np.linalg.norm(offsets, axis=1) <= width / 2]
    return np.asarray(voxels[((voxels >= 0) & (voxels < grid)).all(axis=1)])


def _inside_body(mean_image: HostArray) -> HostArray:
    """The voxels that a lesion may be centred on: (count, ndim). A thin body has less margin."""
    from scipy import ndimage

    blurred = ndimage.gaussian_filter(mean_image, 1.5)
    inside = blurred >= _BRIGHT * blurred.mean()
    for _ in range(_MARGIN):
        eroded = ndimage.binary_erosion(inside, border_value=1)
        inside = eroded if eroded.any() else inside
    return np.argwhere(inside)


def _spread_out(places: HostArray, rng: np.random.Generator) -> Iterator[HostArray]:
    """Random places, until no more fit."""
    while len(places):
        centre = places[rng.integers(len(places))]
        yield centre
        places = places[np.linalg.norm(places - centre, axis=1) > _SPACING]


def plan_lesions(mean_image: HostArray, sampled: HostArray) -> list[list[Lesion]]:
    """The lesions of each solve, for a series with this mean magnitude. A small body needs several.

    `sampled` says which frames have samples, and has the shape of the time axes.
    """
    kinds = _IN_SERIES if sampled.shape[-1] > 1 else _IN_STILL
    rng, places = np.random.default_rng(0), _inside_body(mean_image)
    solves: list[list[Lesion]] = []
    count = 0
    while count < _FEWEST_OF_EACH_KIND * len(kinds) and len(solves) < _MOST_SOLVES:
        solves.append([])
        room = range(_OF_EACH_KIND * len(kinds))
        for _, centre in zip(room, _spread_out(places, rng), strict=False):
            width, duration = kind = kinds[count % len(kinds)]
            voxels = _ball(centre, width, mean_image.shape)
            solves[-1].append(Lesion(kind, voxels, _curve(duration, sampled, rng)))
            count += 1
    return solves
