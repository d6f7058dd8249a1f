"""With the coil maps withheld: our whole run against BART's, by magnitude.

BART gets the best of its ways to make maps, and then the best weight for those maps.
"""

import argparse
import functools
from dataclasses import replace

import numpy as np

from benchmarks.bart import MAP_COMMANDS, Bart
from benchmarks.cases import Case, add_case_argument, best_scaled, open_cases
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.tables import markdown_table

_WEIGHT_FACTOR = 3  # errors in the maps call for more regularisation, never less


def bart_at_its_best(case: Case) -> tuple[float, float, str]:
    """Its quality, its seconds, and the command that made the maps."""
    truth, bart = np.abs(case.truth), Bart.tuned(case)

    @functools.cache
    def trial(command: str, raises: int) -> tuple[float, float, str]:
        maps, map_seconds = bart.estimate_maps(command)
        image, seconds = replace(bart, weight=bart.weight * _WEIGHT_FACTOR**raises).run(maps=maps)
        return ser_db(best_scaled(np.abs(image), truth), truth), map_seconds + seconds, command

    command, raises = max(trial(command, 1) for command in MAP_COMMANDS)[2], 1
    while trial(command, raises + 1)[0] > trial(command, raises)[0]:
        raises += 1
    return max(trial(command, raises), trial(command, raises - 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_argument(parser)
    rows = []
    for case in open_cases(parser.parse_args().cases):
        (given, _), (ours, our_seconds) = case.ours(), case.ours(with_maps=False)
        theirs, seconds, command = bart_at_its_best(case)
        qualities = [ser_db(np.abs(image), np.abs(case.truth)) for image in (given, ours)]
        cells = [f"{db:.2f} dB" for db in (*qualities, theirs)]
        rows.append((case.folder.name, *cells, f"`{command}`", f"{seconds / our_seconds:.1f}×"))
    print(markdown_table(("case", "ours, given maps", "ours", "BART", "its maps", "sooner"), rows))


if __name__ == "__main__":
    main()
