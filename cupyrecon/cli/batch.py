"""cupyrecon batch"""

import argparse
import sys
from pathlib import Path

from cupyrecon.batching.plan import REPORT_NAME
from cupyrecon.batching.report import ScanOutcome
from cupyrecon.batching.runner import batch
from cupyrecon.cli.brief_help import keep_help_brief
from cupyrecon.cli.flags import add_recon_flags, given_options
from cupyrecon.cli.progress import ProgressDisplay
from cupyrecon.io.saving import OUTPUT_FORMATS

_OWN = ("format", "workers", "scheduler", "dashboard", "overwrite", "dry_run")
_EVERYDAY = (*_OWN, "output", "params", "fit", "probe", "backend", "quality")
_EXAMPLES = """\
  cupyrecon batch scans/ -o out/
  cupyrecon batch study.csv -o out/ --format dcm --params tuned.params.json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    keep_help_brief(parser, "INPUT... -o DIR", _EVERYDAY, _EXAMPLES)
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="folders, files, globs or CSV manifests"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--format", default="nii.gz", help=f"{', '.join(OUTPUT_FORMATS)} [nii.gz]")
    parser.add_argument("--workers", metavar="N", help="local workers [one for each GPU, or core]")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="join a running Dask cluster")
    parser.add_argument(
        "--dashboard",
        nargs="?",
        const="127.0.0.1:8787",
        metavar="ADDRESS",
        help="serve Dask's dashboard, which needs bokeh [127.0.0.1:8787]",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="also replace files that no batch wrote"
    )
    parser.add_argument("--dry-run", action="store_true", help="list what would be done")
    add_recon_flags(parser)


def _printable(text: str) -> str:
    """A file's name must not drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def run(arguments: argparse.Namespace) -> int:
    with ProgressDisplay("scan", quiet=arguments.quiet) as display:

        def show(scan: ScanOutcome, done: int, total: int) -> None:
            display.show(done, total, _printable(f": {Path(scan.output).name} {scan.status}"))
            if scan.outdated:
                problems.append(_printable(f"out of date: {scan.input}: {scan.outdated}"))
            if scan.error:
                problems.append(_printable(f"failed: {scan.input}: {scan.error}"))
            for line in scan.warnings:
                problems.append(_printable(line.replace(":", f": {scan.input}:", 1)))

        problems: list[str] = []
        options = given_options(arguments) | given_options(arguments, _OWN)
        try:
            report = batch(arguments.inputs, arguments.output, progress=show, **options)
        finally:  # even if the report cannot be written
            print(*problems, sep="\n", end="\n" * bool(problems), file=sys.stderr)
    if arguments.dry_run:
        for scan in report.scans:
            reason = f" (out of date: {scan.outdated})" * bool(scan.outdated)
            print(_printable(f"{scan.status}: {scan.input} -> {scan.output}{reason}"))
        return 0
    print(f"{report.summary()}. See {arguments.output / REPORT_NAME}.html")
    return 1 if report.failures else 0
