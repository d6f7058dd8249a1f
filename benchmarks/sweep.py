"""How far the default and `tune` fall short of the best weights, over many kinds of scan.

The best are found by a search against the truth. Seeds from 1000 up were used to fit the default
rules, so they are no test of them.
"""

import argparse
import time
from multiprocessing import get_context

import numpy as np

import cupyrecon as cr
from benchmarks.sizes import least_gain
from benchmarks.sweep_cases import draw_case
from cupyrecon.backend import CpuBackend
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.papers.common import climb
from cupyrecon.resources import usable_threads


def measure(seed: int) -> tuple[float, float, float]:
    """The default's shortfall in dB, that of `tune`, and the ratio of their times."""
    case, backend = draw_case(seed), CpuBackend(1)

    def run(method: cr.KtSLR) -> tuple[float, cr.Result]:
        result = cr.reconstruct(case.acquisition, method=method, backend=backend)
        return ser_db(result.image, case.truth), result

    default, first = run(cr.KtSLR())
    weights = [first.params["rank_weight"], first.params["tv_weight"]]
    best = climb(
        lambda rank, tv: run(cr.KtSLR(rank_weight=rank, tv_weight=tv))[0],
        weights,
        [1.6, 2.5],
        least_gain(0.01),
    )[0]
    began = time.perf_counter()
    tuned = run(cr.tune(case.acquisition, backend=backend))[0]
    cost = (time.perf_counter() - began) / first.seconds
    print(
        f"{case.label:62} best {best:.2f} dB, default {default - best:+.2f}, tuned"
        f" {tuned - best:+.2f} in {cost:.1f}×",
        flush=True,
    )
    return best - default, best - tuned, cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    with get_context("spawn").Pool(usable_threads()) as pool:
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.scans)
        default, tuned, cost = np.transpose(pool.map(measure, seeds, 1))
    for name, short, allowed in (("default", default, 1.0), ("tune", tuned, 0.5)):
        print(
            f"{name}: within {allowed} dB in {np.sum(short <= allowed)} of {len(short)}; mean"
            f" shortfall {short.mean():.2f} dB, worst {short.max():.2f} dB"
        )
    print(f"tuning and running take {np.median(cost):.1f}× one run; at most {cost.max():.1f}×")


if __name__ == "__main__":
    main()
