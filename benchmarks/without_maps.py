"""With the coil maps withheld: our whole run against BART's ecalib and pics, by magnitude."""

import argparse

import numpy as np

from benchmarks.bart import Bart
from benchmarks.cases import add_case_argument, best_scaled, open_cases
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.tables import markdown_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_argument(parser)
    rows = []
    for case in open_cases(parser.parse_args().cases):
        truth, bart = np.abs(case.truth), Bart.tuned(case)
        ours, our_seconds = case.ours(with_maps=False)
        maps, map_seconds = bart.estimate_maps()
        theirs, seconds = bart.run(maps=maps)
        qualities = (ser_db(np.abs(ours), truth), ser_db(best_scaled(np.abs(theirs), truth), truth))
        rows.append(
            (
                case.folder.name,
                *(f"{db:.2f} dB" for db in qualities),
                f"{(seconds + map_seconds) / our_seconds:.1f}×",
            )
        )
    print(markdown_table(("case", "ours", "BART", "sooner"), rows))


if __name__ == "__main__":
    main()
