"""How far the baselines' defaults fall short of their own best weights, found on the truth."""

import argparse
from multiprocessing import get_context

import cupyrecon as cr
from benchmarks.cases import Case, add_case_argument, open_cases
from benchmarks.sizes import least_gain
from cupyrecon.backend import CpuBackend
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.papers.common import climb
from cupyrecon.resources import usable_threads

BASELINES = {  # the method, and the factor by which the search moves each weight
    "L+S": (cr.LPlusS(), {"rank_weight": 1.3, "sparse_weight": 1.3}),
    "TV": (cr.KtSLR(rank_weight=0), {"tv_weight": 2.0, "time_weight": 1.6}),
}


def measure(case: Case, baseline: str) -> None:
    (method, factors), backend, truth = BASELINES[baseline], CpuBackend(1), case.truth
    scan = cr.load(case.folder / "ksp", sens=case.folder / "sens", traj=case.traj)[0]
    default = cr.reconstruct(scan, method=method, backend=backend)
    start, its_db = [default.params[name] for name in factors], ser_db(default.image, truth)

    def score(*weights: float) -> float:
        if list(weights) == start:
            return its_db
        params = {**default.params, **dict(zip(factors, weights, strict=True))}
        return ser_db(cr.reconstruct(scan, method=params, backend=backend).image, truth)

    best = climb(score, start, list(factors.values()), least_gain(0.1))[0]
    print(f"{case.folder.name}, {baseline}: {its_db:.2f} dB; at best {best:.2f} dB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_argument(parser)
    with get_context("spawn").Pool(usable_threads()) as pool:
        for case in open_cases(parser.parse_args().cases):
            pool.starmap(measure, [(case, baseline) for baseline in BASELINES])


if __name__ == "__main__":
    main()
