"""The bias of each map on simulated curves, and how often ±1.96 deviations cover the truth.

The noise is a share of each curve's largest value. A voxel that is NaN counts as not covered.
OSIPI's reference curves follow, if their data are there.
"""

import argparse
from collections.abc import Iterator

import numpy as np

import cupyrecon as cr
from benchmarks import osipi
from benchmarks.fit_curves import Case, cases
from benchmarks.sizes import sized
from cupyrecon.bench.data import MissingDataError
from cupyrecon.bench.tables import markdown_table


def figures(case: Case, share: float) -> Iterator[tuple[str, float, float]]:
    """Each map's name, relative bias and coverage."""
    fit = cr.fit(case.noisy(share, np.random.default_rng(1)), case.model, **case.arguments)
    for name, truth in case.truth.items():
        errors = fit.maps[name] - truth
        covered = np.abs(errors) < 1.96 * fit.deviations[name]
        yield name, float(np.nanmean(errors) / np.abs(truth).mean()), float(covered.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, default=0.01)
    share = parser.parse_args().noise
    rows = (
        (case_name, name, f"{bias:+.2%}", f"{covered:.1%}")
        for case_name, case in cases(sized(10_000, 20)).items()
        for name, bias, covered in figures(case, share)
    )
    print(markdown_table(["model", "map", "bias", "covered"], rows))
    try:
        found = {name: np.array(shares()) for name, shares in osipi.SETS.items()}
    except MissingDataError as error:
        print(error)
        return
    passed = ((k, f"{(v <= 1).sum()} of {len(v)}", f"{v.max():.2g}") for k, v in found.items())
    print(markdown_table(["OSIPI", "within tolerance", "worst, over the tolerance"], passed))


if __name__ == "__main__":
    main()
