"""What the probe says survives, against what true lesions keep; and the SNR against the true one.

True lesions are added to the series before it is sampled, one of each kind at a time, and the
scan is then reconstructed from the start, with its own maps and weights. They share no code with
the probe. Their share varies with their place, so several draws are averaged.
"""

import argparse
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import SERIES, load_series
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate

KINDS = ((3, "one frame"), (5, "one frame"), (3, "brief"), (5, "brief"), (3, "lasting"))
SAMPLINGS = sized([("lines", 16, 6), ("golden", 13, 4), ("lines", 32, 1)], [("lines", 12, 1)])
NOISE, CONTRAST, FRAMES = 0.03, 0.4, sized(24, 6)


def all_series() -> Iterator[tuple[str, HostArray]]:
    yield "phantom", perfusion_phantom(sized(128, 32), FRAMES)
    for name in sized(list(SERIES), []):
        series = np.abs(load_series(name)[::2][:FRAMES])
        yield name, ndimage.zoom(series, (1, *[min(1, 128 / max(series.shape[1:]))] * 2), order=1)


def true_lesions(truth: HostArray, rng: np.random.Generator) -> HostArray:
    """One of each kind: (kinds, frames, *grid)."""
    time, mean = np.arange(len(truth)) / len(truth), ndimage.gaussian_filter(truth.mean(0), 1.5)
    places = np.argwhere(ndimage.binary_erosion(mean > 0.6 * mean.mean(), iterations=sized(4, 1)))
    (rows, columns), lesions = np.indices(mean.shape), []
    for pixels, duration in KINDS:
        (row, column), peak = rng.choice(places), rng.choice(time[abs(time - 0.5) <= 0.2])
        curve = {
            "one frame": time == peak,
            "brief": np.exp(-(((time - peak) / 0.12) ** 2)),
            "lasting": 1 / (1 + np.exp(20 * (0.4 - time))),
        }[duration]
        lesions.append(
            np.multiply.outer(curve, np.hypot(rows - row, columns - column) <= pixels / 2)
        )
        places = places[np.hypot(*(places - (row, column)).T) > sized(9, 3)]
    return np.asarray(CONTRAST * np.sqrt(np.mean(truth**2)) * np.array(lesions))


def compare(truth: HostArray, sampling: Any, smoothing: float, draws: int) -> list[str]:
    scan, rng = simulate(truth, *sampling, NOISE), np.random.default_rng(0)
    arrays: dict[str, Any] = {"traj": scan.traj, "shape": scan.shape}
    arrays["method"] = cr.KtSLR(smoothing=smoothing)
    result, sums = cr.reconstruct(scan.kspace, **arrays, probe=True), np.zeros((2, len(KINDS)))
    for _ in range(draws):
        lesions = true_lesions(truth, rng)
        marked = scan.kspace + simulate(lesions.sum(axis=0), *sampling, 0).kspace
        change = abs(cr.reconstruct(marked, **arrays).image) - abs(result.image)
        sums += [(own * lesions).sum(axis=(1, 2, 3)) for own in (change, lesions)]
    probed = result.quality.retention
    pairs = [(probed.share, sums[0].sum() / sums[1].sum())]
    pairs += zip((probed.shares[kind] for kind in KINDS), sums[0] / sums[1], strict=True)
    return [f"{result.quality.snr:.0f}", *(f"{ours:.2f} / {true:.2f}" for ours, true in pairs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoothing", type=float, default=1, help="times the default weights")
    parser.add_argument("--draws", type=int, default=sized(6, 1))
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = [
        (
            "{0}, {2} {1}, {3} coil(s)".format(name, *sampling).replace("golden", "spokes"),
            *compare(truth, sampling, arguments.smoothing, arguments.draws),
        )
        for name, truth in all_series()
        for sampling in SAMPLINGS
    ]
    kinds = (f"{pixels} px, {duration}" for pixels, duration in KINDS)
    print(markdown_table(("probe / true", f"SNR of {1 / NOISE:.0f}", "all", *kinds), rows))


if __name__ == "__main__":
    main()
