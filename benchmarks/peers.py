"""Error against time beside BART and SigPy, where installed. Both are tuned on the truth."""

import argparse
import importlib.util
import shutil
import statistics
import sys
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.bart import BART, Bart
from benchmarks.cases import Case, add_case_argument, open_cases
from benchmarks.sigpy_tv import SigPy
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.tables import markdown_table

OURS = "cupyrecon"
OUR_ITERATIONS = sized((12, 16, 20, 23, 26, 29, 34, 37, 40, 45, 60), (10,))
PEER_ITERATIONS = sized((25, 50, 100, 200), (2, 4))
_AS_GOOD = 0.1  # dB: a peer is not charged for iterations that gain less than this


class Point(NamedTuple):
    seconds: float
    db: float


def _our_point(case: Case, *flags: object) -> Point:
    """The middle of three runs, since one takes only a second or two."""
    runs = [case.ours(*flags) for _ in range(sized(3, 1))]
    return Point(statistics.median(seconds for _, seconds in runs), ser_db(runs[0][0], case.truth))


def _peer_runs(case: Case, peer: str) -> list[tuple[HostArray, float]]:
    if peer == "SigPy":
        return SigPy.tuned(case).run(PEER_ITERATIONS)
    bart = Bart.tuned(case)
    return [bart.run(count) for count in PEER_ITERATIONS]


def _summary(default: Point, ours: list[Point], theirs: list[Point]) -> tuple[str, ...]:
    best = max(point.db for point in theirs)
    peer = min(point for point in theirs if point.db >= best - _AS_GOOD)
    equal = [point.seconds for point in ours if point.db >= peer.db]
    final = [point.seconds for point in ours if point.db >= theirs[-1].db]
    return (
        f"{peer.db:.2f} dB",
        f"{default.db - peer.db:+.2f} dB",
        f"{peer.seconds / default.seconds:.1f}×",
        f"{peer.seconds / min(equal):.1f}×" if equal else "not reached",
        f"{theirs[-1].seconds / min(final):.1f}×" if final else "not reached",
    )


def _plot(results: dict[str, dict[str, list[Point]]], path: Path) -> None:
    figure = Figure(figsize=(3.2 * len(results), 3), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (name, curves) in zip(panels, results.items(), strict=True):
        for label, curve in curves.items():
            axes.semilogx(*zip(*curve, strict=True), ".-", label=label)
        axes.set_title(name, parse_math=False)
        axes.set_xlabel("seconds")
    panels[0].set_ylabel("signal to error, dB")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path)


def main() -> None:
    installed = {"BART": shutil.which(BART), "SigPy": importlib.util.find_spec("sigpy")}
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_argument(parser)
    parser.add_argument("--only", choices=[name.lower() for name in installed], help="one peer")
    parser.add_argument("--plot", type=Path, help="a PNG file for the curves")
    arguments, rows, results = parser.parse_args(), [], {}
    wanted = [name for name in installed if arguments.only in (None, name.lower())]
    for name in wanted:
        if not installed[name]:
            print(f"{name} is not installed, and is left out", file=sys.stderr)
    for case in open_cases(arguments.cases):
        default = _our_point(case)
        brief = ("--no-compensate-motion", "--iterations")
        ours = [_our_point(case, *brief, count) for count in OUR_ITERATIONS]
        ours += [default, _our_point(case, "--quality", "best")]
        curves = results[case.folder.name] = {OURS: ours}
        for peer in filter(installed.get, wanted):
            runs = _peer_runs(case, peer)
            curves[peer] = [Point(seconds, case.peer_quality(image)) for image, seconds in runs]
            rows.append((case.folder.name, peer, *_summary(default, ours, curves[peer])))
    header = ("case", "peer", "its best", "our default's lead", "sooner", "sooner to equal quality")
    print(markdown_table((*header, "to the score of its longest run"), rows))
    if arguments.plot:
        _plot(results, arguments.plot)


if __name__ == "__main__":
    main()
