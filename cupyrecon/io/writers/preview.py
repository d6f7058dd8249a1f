"""Pictures to look at: a PNG contact sheet, or an animated GIF."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.io.writers.series import Series
from cupyrecon.mri.expansion import Expansion

_MOST_TILES = 16
_MOST_EXPANDED = 250  # frames, in the animation of a basis
_LEAST_SIDE = 256  # small images are enlarged by a whole factor


def to_grey(images: HostArray, white: float | None = None) -> HostArray:
    """Magnitudes as bytes. By default the brightest 0.2% are white."""
    sizes = np.abs(images)
    white = white or float(np.quantile(sizes, 0.998)) or float(sizes.max()) or 1.0
    grey: HostArray = np.rint(255 * np.minimum(sizes / white, 1)).astype(np.uint8)
    return grey


def spread(count: int, most: int) -> HostArray:
    chosen = min(count, most)
    return ((np.arange(chosen) + 0.5) * count / chosen).astype(int)


def _mosaic(tiles: Sequence[HostArray], columns: int) -> HostArray:
    height, width = np.max([tile.shape for tile in tiles], axis=0)
    sheet = np.zeros((math.ceil(len(tiles) / columns) * height, columns * width), tiles[0].dtype)
    for number, tile in enumerate(tiles):
        top, left = number // columns * height, number % columns * width
        sheet[top : top + tile.shape[0], left : left + tile.shape[1]] = tile
    return sheet


def write_png(target: Path | IO[bytes], series: Series, most_tiles: int = _MOST_TILES) -> None:
    """Frames run across the sheet, and slices down it."""
    from PIL import Image

    planes = series.planes()
    frames = series.frames
    chosen = [planes[i] for i in spread(len(planes), most_tiles // min(frames, 4))]
    times = spread(frames, most_tiles // len(chosen))
    tiles = [plane.frames[time] for plane in chosen for time in times]
    columns = len(times) if len(chosen) > 1 < len(times) else min(len(tiles), 4)
    Image.fromarray(to_grey(_mosaic(tiles, columns))).save(target, "PNG")


def write_animation(path: Path, frames: HostArray, frame_seconds: float | None = None) -> None:
    """`frames` is (frames, rows, columns) of bytes."""
    from PIL import Image

    factor = math.ceil(_LEAST_SIDE / min(frames.shape[1:]))
    first, *others = (Image.fromarray(f.repeat(factor, 0).repeat(factor, 1)) for f in frames)
    milliseconds = int(np.clip(1000 * (frame_seconds or 0.1), 30, 200))
    first.save(path, "GIF", save_all=True, append_images=others, duration=milliseconds, loop=0)


def write_gif(path: Path, series: Series) -> None:
    planes = series.planes()
    planes = [planes[i] for i in spread(len(planes), _MOST_TILES)]
    columns = math.ceil(math.sqrt(len(planes)))
    is_expanded = isinstance(planes[0].frames, Expansion)
    sheets = [
        _mosaic([plane.frames[time] for plane in planes], columns)
        for time in spread(series.frames, _MOST_EXPANDED if is_expanded else series.frames)
    ]
    seconds = (series.first.frame_seconds or 0) * series.frames / len(sheets)
    write_animation(path, to_grey(np.stack(sheets)), seconds)
