"""cupyrecon bench"""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from cupyrecon.atomic import dump_json, make_folder, staged
from cupyrecon.backend import select_backend
from cupyrecon.bench import display, suite
from cupyrecon.bench.data import MissingDataError
from cupyrecon.bench.papers import runner
from cupyrecon.cli.progress import ProgressDisplay
from cupyrecon.errors import InputError
from cupyrecon.io.saving import require_outputs
from cupyrecon.io.text import read_versioned
from cupyrecon.parameters import checked, whole


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("what", nargs="?", choices=("speed", "papers", "compare"), default="speed")
    parser.add_argument(
        "names",
        nargs="*",
        help="papers: which, such as hu or dong-table-1; compare: two JSON files",
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("bench"), help="the folder [bench]"
    )
    parser.add_argument(
        "--size", choices=suite.SIZES, default="medium", help="large suits a GPU [medium]"
    )
    parser.add_argument("--repeats", default=3, metavar="N", help="of each reconstruction [3]")
    parser.add_argument("--backend", default="auto", help="for the papers [auto]")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")


def _claim(arguments: argparse.Namespace, names: list[str]) -> None:
    make_folder(arguments.output)
    paths = [
        arguments.output / f"{name}.{kind}" for name in names for kind in ("md", "json", "png")
    ]
    require_outputs(paths, overwrite=arguments.overwrite)


def _publish(stem: Path, text: str, content: dict[str, Any], plot: Any) -> None:
    print(text, flush=True)
    with staged(stem.with_suffix(".json")) as partial:
        dump_json(partial, content)
        partial.with_suffix(".md").write_text(f"{text}\n", encoding="utf-8")
        if plot:
            plot(partial.with_suffix(".png"))


def _speed(arguments: argparse.Namespace) -> int:
    repeats = checked("repeats", arguments.repeats, whole(1))
    _claim(arguments, ["speed"])
    with ProgressDisplay("benchmark", quiet=arguments.quiet) as progress:
        report = suite.run_suite(suite.SIZES[arguments.size], repeats, progress.show)
    _publish(
        arguments.output / "speed",
        display.as_markdown(report),
        report,
        lambda path: display.plot(report, path),
    )
    return 0 if all(row["agrees"] for row in report["rows"]) else 1


def _papers(arguments: argparse.Namespace) -> int:
    names, backend = runner.chosen_experiments(arguments.names), select_backend(arguments.backend)
    _claim(arguments, names)
    for name in names:
        try:
            findings = runner.EXPERIMENTS[name](backend)
        except MissingDataError as error:
            print(f"{name}: not run: {error}\n")
            continue
        rows = [
            dataclasses.asdict(row) | {"met": None if row.met is None else bool(row.met)}
            for row in findings.rows
        ]
        content = {
            "format": "cupyrecon experiment",
            "version": 1,
            "backend": backend.describe(),
            "rows": rows,
        }
        plot = findings.curves and (lambda path, findings=findings: runner.plot(findings, path))
        _publish(arguments.output / name, runner.as_markdown(findings), content, plot)
    return 0


def _compare(arguments: argparse.Namespace) -> int:
    if len(arguments.names) != 2:
        raise InputError("compare needs two JSON files: the earlier, then the later")
    reports = [
        read_versioned(Path(name), {suite.FORMAT: suite.VERSION}) for name in arguments.names
    ]
    try:
        print(display.comparison(*reports))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"one of the reports is not whole: {error}") from None
    return 0


def run(arguments: argparse.Namespace) -> int:
    if arguments.what == "speed" and arguments.names:
        raise InputError(f"bench speed takes no names, but was given {' '.join(arguments.names)}")
    return {"speed": _speed, "papers": _papers, "compare": _compare}[arguments.what](arguments)
