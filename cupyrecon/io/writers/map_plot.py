"""A map as a picture, in colour and with its scale."""

import io
import math
from pathlib import Path

import numpy as np

from cupyrecon.io.writers.preview import spread
from cupyrecon.io.writers.series import Series

_MOST_TILES = 16


def write_map_plot(path: Path, series: Series) -> None:
    """As PNG or GIF, by the ending. Voxels that are NaN are left white."""
    from matplotlib.figure import Figure
    from PIL import Image

    assert series.quantity is not None
    planes = series.planes()
    chosen = (divmod(n, series.frames) for n in spread(len(planes) * series.frames, _MOST_TILES))
    tiles = [(planes[place], np.asarray(planes[place].frames[frame])) for place, frame in chosen]
    values = np.concatenate([tile[np.isfinite(tile)] for _, tile in tiles])
    low, high = np.quantile(values, [0.02, 0.98]) if len(values) else (0, 1)
    columns = math.ceil(math.sqrt(len(tiles)))
    rows, side = math.ceil(len(tiles) / columns), max(2.5, 5 / columns)
    figure = Figure(figsize=(side * columns + 1, side * rows), layout="constrained")
    every = figure.subplots(rows, columns, squeeze=False)
    for axes in every.flat:
        axes.set_axis_off()
    for axes, (plane, tile) in zip(every.flat, tiles, strict=False):
        aspect = float(np.linalg.norm(plane.down) / np.linalg.norm(plane.across))
        shown = axes.imshow(tile, vmin=low, vmax=high, aspect=aspect, interpolation="nearest")
    bar = figure.colorbar(shown, ax=every, shrink=0.8)
    bar.set_label(series.quantity.label, parse_math=False)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    with Image.open(picture) as image:
        image.convert("RGB").save(path, path.suffix[1:].upper())
