"""The error in the peak and the upslope of time curves, beside BART's.

Regions are found in the truth. The blood pool is the voxels that enhance most and peak together.
A small region is 3×3 voxels, at each of many places that enhance; their RMS error is given.
"""

import argparse

import numpy as np
from scipy import ndimage

from benchmarks.bart import Bart
from benchmarks.cases import add_case_argument, best_scaled, open_cases, read_images
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.tables import markdown_table


def features(curves: HostArray) -> HostArray:
    """The peak, and the steepest rise over two frames, of (frames, …)."""
    return np.stack([curves.max(axis=0), (curves[2:] - curves[:-2]).max(axis=0)])


def errors(image: HostArray, truth: HostArray) -> list[float]:
    """Relative: the pool's peak and upslope, then the small regions'."""
    image, truth = np.abs(image), np.abs(truth)
    small = [ndimage.uniform_filter(series, (1, 3, 3)) for series in (image, truth)]
    rise, arrival = small[1].max(axis=0) - small[1][0], small[1].argmax(axis=0)
    labels = ndimage.label(
        (rise > 0.6 * rise.max()) & (abs(arrival - arrival.flat[rise.argmax()]) <= 2)
    )[0]
    pool = labels == labels.flat[rise.argmax()]
    of_pool = features(image[:, pool].mean(axis=1)) / features(truth[:, pool].mean(axis=1)) - 1
    places = (rise > 0.15 * rise.max()) & (rise < 0.6 * rise.max())
    of_small = features(small[0][:, places]) / features(small[1][:, places]) - 1
    return [*np.abs(of_pool), *np.sqrt(np.mean(of_small**2, axis=1))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_argument(parser)
    rows = []
    for case in open_cases(parser.parse_args().cases):
        kept = case.folder / "bart.cfl"  # BART's image, if the case comes with one
        theirs = read_images(kept) if kept.exists() else Bart.tuned(case).run()[0]
        images = (case.ours()[0], best_scaled(theirs, case.truth))
        pairs = zip(*(errors(image, case.truth) for image in images), strict=True)
        rows.append((case.folder.name, *(f"{ours:.2%} / {theirs:.2%}" for ours, theirs in pairs)))
    print(
        markdown_table(
            ("ours / BART", "pool peak", "pool upslope", "small peak", "small upslope"), rows
        )
    )


if __name__ == "__main__":
    main()
