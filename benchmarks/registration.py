"""The error of the displacement field under simulated breaths, and `cr.register` beside
ITK-Elastix.

Errors are in pixels, RMS within the body. A cell of the first table has that of `cr.register` on
noisy images, and that of `reconstruct` on an eighth of their lines, with the maps estimated. The
abdomen has a little motion of its own, which counts as error.
"""

import argparse
import logging
import statistics
import time
from importlib.util import find_spec

import numpy as np

import cupyrecon as cr
from benchmarks.breaths import Breathing, unbreathing
from benchmarks.elastix import Elastix
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.simulation import complex_noise, simulate

SERIES = sized(("still", "first pass", "beating", "abdomen"), ("still",))
DEPTHS, NOISE = sized((0, 2, 5, 10), (2,)), 0.03
# Each series takes the most accurate of these. The last is a quick one.
PEER_SETTINGS = sized(
    (
        Elastix(32, 100, 100),
        Elastix(32, 1000, 250),
        Elastix(64, 100, 250),
        Elastix(32, 1000, 50, 512),
    ),
    (Elastix(16, 100, 5, 256),),
)


def noisy(series: HostArray) -> HostArray:
    deviation = NOISE * float(np.sqrt(np.mean(series**2) / 2))
    return np.abs(series + deviation * complex_noise(series.shape, np.random.default_rng(0)))


def errors(breathing: Breathing) -> str:
    series = breathing.series
    lines = int(np.prod(series.shape[2:])) // sized(8, 3)
    result = cr.reconstruct(simulate(series, "lines", lines, 8, NOISE).kspace, register=True)
    fields = (cr.register(noisy(series))[1], result.motion)
    warned = ", warned" * bool(result.warnings)
    return ", ".join(f"{breathing.error_of(field):.2f}" for field in fields) + warned


def beside_elastix(name: str, depth: float) -> tuple[str, ...]:
    breathing, seconds = Breathing.of(unbreathing(name), depth), []
    series = noisy(breathing.series)
    for _ in range(3):
        began = time.perf_counter()
        motion = cr.register(series, backend="cpu")[1]
        seconds.append(time.perf_counter() - began)
    runs = (settings.run(series) for settings in PEER_SETTINGS)
    scores = [(breathing.error_of(field), took) for field, took in runs]
    cells = (
        f"{error:.2f}, {took / statistics.median(seconds):.0f}× our time"
        for error, took in (min(scores), min(scores, key=lambda score: score[1]))
    )
    return f"{name}, {depth:g} pixels", f"{breathing.error_of(motion):.2f}", *cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peer", action="store_true", help="leave out Elastix, which is slow")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = [
        (name, *(errors(Breathing.of(unbreathing(name), depth)) for depth in DEPTHS))
        for name in (*SERIES, "volumes")
    ]
    print(markdown_table(("images, scan", *(f"{depth} pixels" for depth in DEPTHS)), rows))
    if arguments.no_peer:
        return
    if not find_spec("itk"):
        raise SystemExit("the comparison needs itk-elastix. Install it, or pass --no-peer")
    rows = [beside_elastix(name, depth) for name, depth in zip(SERIES, (10, 5, 5, 2), strict=False)]
    print(markdown_table(("", "ours", "Elastix at its most accurate", "at its quickest"), rows))


if __name__ == "__main__":
    main()
