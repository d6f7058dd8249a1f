"""The methods side by side, each with its defaults."""

import argparse

from benchmarks.cases import add_case_argument, open_cases
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.tables import markdown_table

CHOICES = {
    "local k-t SLR (the default)": "",
    "`--quality fast`": "--quality fast",
    "`--quality best`": "--quality best",
    "global k-t SLR, `--block none`": "--block none",
    "L+S, `--method lpluss`": "--method lpluss",
    "TV, `--rank-weight 0`": "--rank-weight 0",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_argument(parser)
    columns = {}
    for case in open_cases(parser.parse_args().cases):
        runs = [case.ours(*flags.split()) for flags in CHOICES.values()]
        columns[case.folder.name] = [
            f"{ser_db(image, case.truth):.2f} dB, {seconds / runs[0][1]:.1f}×"
            for image, seconds in runs
        ]
    print(
        markdown_table(
            ("quality, and time over the default's", *columns),
            zip(CHOICES, *columns.values(), strict=True),
        )
    )


if __name__ == "__main__":
    main()
