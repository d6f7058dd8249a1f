"""Maps from undersampled scans, against those of the fully sampled ones.

The rat's k-space is a scanner's, with one coil and with lines left out. The breast's images are a
scanner's: they get a phase, eight coils and noise, and are sampled. An error is the median over a
region of |map − full map| / full map, where a voxel that is lost counts as wrong. A bias is the
median of the signed error. The full map has noise too, which alone would give the error "from
its noise". Every run is the default one.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.io import loadmat

import cupyrecon as cr
from benchmarks.fit_curves import RECOVERIES, plasma, spoiled, tofts
from benchmarks.sizes import IS_TINY, sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import data_file
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.sampling import random_lines
from cupyrecon.mri.simulation import simulate
from cupyrecon.operators.cartesian import centred_fft

FACTORS, SEEDS = sized((4, 6, 8), (2,)), range(sized(3, 1))
COILS, NOISE = 8, 0.01  # over the series' RMS


@dataclass(frozen=True)
class Study:
    name: str
    series: HostArray
    regions: dict[str, HostArray]
    fit: Callable[[HostArray], cr.FitResult]
    undersampled: Callable[[int, int], cr.Result]  # by a factor, with a seed
    most: float  # of the colour scale


def _disc(side: int) -> HostArray:
    return np.hypot(*np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]) < 0.7


def rat(side: int) -> Study:
    """Its central k-space, of this side. Half of the scan's 256 leaves half the noise."""
    if IS_TINY:
        recoveries = 1 - np.exp(-RECOVERIES[:, None, None]) * np.ones((32, 32))
        kspace = centred_fft(_disc(32) * recoveries + 0j, (1, 2))[:, None]
    else:
        kspace = np.load(data_file("real/rat_recovery.npz"))["kspace"]
        centre = slice(128 - side // 2, 128 + side // 2)
        kspace = kspace[..., centre, centre]
    series = centred_fft(kspace[:, 0].conj(), (1, 2)).conj()
    body = np.abs(series[-1]) > 0.3 * np.quantile(np.abs(series[-1]), 0.99)

    def undersampled(factor: int, seed: int) -> cr.Result:
        grid, rng = series.shape[1:], np.random.default_rng(seed)
        mask = random_lines(len(series), grid[1] // factor, grid, rng)
        return cr.reconstruct(kspace * mask[:, None], mask=mask)

    def t1(images: HostArray) -> cr.FitResult:
        return cr.fit(images, "t1-saturation", times=RECOVERIES)

    # The fluid around the head has a T1 of 2.5 s.
    head = body & (ndimage.median_filter(np.nan_to_num(t1(series).maps["T1"]), 5) < 1.9)
    regions = {"head": head, "with the fluid": body}
    return Study(f"rat, T1, lines, {side}²", series, regions, t1, undersampled, 3.0)


def _breast_data() -> dict[str, HostArray]:
    if not IS_TINY:
        return dict(loadmat(data_file("series/breast_dce.mat")))
    times, degrees = 16.0 * np.arange(12), np.array([2.0, 10, 20])
    aif = plasma(times - 48)
    signal = spoiled(1 / (1 + 4.5 * tofts(times, aif, 0.2, 0.4)), 20.0)
    images = {"dcedata": signal[..., None], "t1data": spoiled(1.0, degrees)[:, None, None]}
    settings = {"t": times, "aif": aif, "t1flip": degrees, "dceflip": 20, "TR": 0.005, "R": 4.5}
    return {name: own * _disc(32) for name, own in images.items()} | settings


def breast(pattern: str) -> Study:
    data = _breast_data()
    series, rng = data["dcedata"], np.random.default_rng(0)
    t1 = cr.fit(data["t1data"], "t1-flip-angles", flip_angles=data["t1flip"], tr=data["TR"])
    given = {"times": data["t"], "aif": data["aif"], "t1": t1.maps["T1"], "tr": data["TR"]}
    given |= {"flip_angles": data["dceflip"], "relaxivity": np.squeeze(data["R"])}
    # The tumour is the largest patch in front of the chest wall whose signal rises by half.
    before, after = (ndimage.gaussian_filter(own.mean(0), 1) for own in (series[:3], series[-8:]))
    enhances = (after > 1.5 * before) & (after > 0.3 * np.quantile(after, 0.99))
    patches = ndimage.label(enhances & (np.arange(series.shape[2]) < 125))[0]
    tumour = patches == 1 + np.bincount(patches.ravel())[1:].argmax()
    phase = ndimage.gaussian_filter(rng.normal(size=series.shape[1:]), 12, mode="wrap")
    turned = series * np.exp(1j * phase / phase.std())

    def undersampled(factor: int, seed: int) -> cr.Result:
        count = round(series.shape[2] * (np.pi / 2 if pattern == "golden" else 1) / factor)
        scan = simulate(turned, pattern, count, COILS, NOISE, seed)
        return cr.reconstruct(scan.kspace, mask=scan.mask, traj=scan.traj, shape=series.shape[1:])

    def ktrans(images: HostArray) -> cr.FitResult:
        return cr.fit(images, "tofts", **given)

    name = "spokes" if pattern == "golden" else pattern
    return Study(f"breast, Ktrans, {name}", series, {"tumour": tumour}, ktrans, undersampled, 0.5)


def _row(full: cr.FitResult, maps: list[list[HostArray]], region: HostArray) -> list[str]:
    name = next(iter(full.maps))
    region = region & (full.maps[name] > 0)
    truth = full.maps[name][region]
    floor = 0.6745 * np.median(full.deviations[name][region] / truth)
    cells = [f"{len(truth)} voxels, median {np.median(truth):.3f}", f"{floor:.1%}"]
    for draws in maps:
        errors = np.array([own[region] / truth - 1 for own in draws])
        medians = np.median(np.nan_to_num(np.abs(errors), nan=np.inf), axis=1)
        cells.append(
            f"{medians.mean():.1%} (worst {medians.max():.1%}), bias {np.nanmedian(errors):+.1%}"
        )
    return cells


def _draw(path: Path, lines: list[tuple[Study, list[HostArray]]]) -> None:
    from matplotlib.figure import Figure

    titles = ["fully sampled", *(f"{factor}×" for factor in FACTORS)]
    figure = Figure(figsize=(3.2 * len(titles), 3.1 * len(lines)), layout="constrained")
    for (study, maps), row in zip(lines, figure.subplots(len(lines), len(titles)), strict=True):
        for title, values, axes in zip(titles, maps, row, strict=True):
            shown = axes.imshow(values, vmin=0, vmax=study.most, interpolation="nearest")
            axes.set(title=title, xticks=[], yticks=[])
        row[0].set(ylabel=study.name)
        figure.colorbar(shown, ax=row)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="a picture of the maps")
    plot, rows, lines = parser.parse_args().plot, [], []
    for study in (rat(256), rat(128), breast("lines"), breast("golden")):
        full = study.fit(study.series)
        name = next(iter(full.maps))
        maps = [
            [study.fit(study.undersampled(factor, seed).image).maps[name] for seed in SEEDS]
            for factor in FACTORS
        ]
        rows += [
            [study.name, label, *_row(full, maps, own)] for label, own in study.regions.items()
        ]
        lines.append((study, [full.maps[name], *(draws[0] for draws in maps)]))
    header = ["scan", "region", "fully sampled", "from its noise"]
    print(markdown_table([*header, *(f"{factor}×" for factor in FACTORS)], rows))
    if plot:
        _draw(plot, lines)


if __name__ == "__main__":
    main()
