"""Error against time beside BART and SigPy, if installed. Both are tuned on the truth."""

import argparse
import importlib.util
import shutil
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.bart import BART, Bart
from benchmarks.cases import Case, add_case_argument, best_scaled, open_cases
from benchmarks.sigpy_tv import run_sigpy
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.papers.common import climb
from cupyrecon.bench.tables import markdown_table

Curve = list[tuple[float, float]]  # seconds, dB
PEER_ITERATIONS = [25, 50, 100, 200]


def curves_for(case: Case, peers: list[str]) -> dict[str, Curve]:
    truth = case.truth

    def scored(runs: list) -> Curve:
        return [(seconds, ser_db(best_scaled(image, truth), truth)) for image, seconds in runs]

    ours = [case.ours("--iterations", count) for count in (10, 15, 25, 40, 60)]
    ours += [case.ours("--quality", quality) for quality in ("default", "best")]
    curves = {"cupyrecon": [(seconds, ser_db(image, truth)) for image, seconds in ours]}
    if "bart" in peers and shutil.which(BART):
        bart = Bart.tuned(case)
        curves["BART"] = scored([bart.run(count) for count in PEER_ITERATIONS])
    if "sigpy" in peers and importlib.util.find_spec("sigpy"):
        tried: list[Curve] = []

        def score(weight: float) -> float:
            tried.append(scored(run_sigpy(case, weight, PEER_ITERATIONS)))
            return tried[-1][-1][1]

        run_sigpy(case, 1, [1])  # its kernels compile on first use
        climb(score, [2e-3], [3], 0.05)
        curves["SigPy"] = max(tried, key=lambda curve: curve[-1][1])
    return curves


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_argument(parser)
    parser.add_argument("--peers", nargs="+", choices=("bart", "sigpy"), default=["bart"])
    parser.add_argument("--plot", type=Path, help="a PNG file for the curves")
    arguments, rows, results = parser.parse_args(), [], {}
    for case in open_cases(arguments.cases):
        curves = results[case.folder.name] = curves_for(case, arguments.peers)
        default_seconds, default_db = curves["cupyrecon"][-2]
        for peer in list(curves)[1:]:
            seconds, quality = max(curves[peer], key=lambda point: point[1])
            sooner = [seconds / ours for ours, db in curves["cupyrecon"] if db >= quality]
            rows.append(
                (
                    case.folder.name,
                    peer,
                    f"{quality:.2f} dB",
                    f"{default_db - quality:+.2f} dB",
                    f"{seconds / default_seconds:.1f}×",
                    f"{max(sooner):.1f}× sooner" if sooner else "not reached",
                )
            )
    print(
        markdown_table(
            (
                "case",
                "peer",
                "its best",
                "our default leads by",
                "and is faster by",
                "to equal quality",
            ),
            rows,
        )
    )
    if arguments.plot:
        figure = Figure(figsize=(4 * len(results), 3.5), layout="constrained")
        for axes, (name, curves) in zip(
            figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
        ):
            for label, curve in curves.items():
                axes.semilogx(*zip(*curve, strict=True), "o-", label=label)
            axes.set(title=name, xlabel="seconds", ylabel="signal to error, dB")
            axes.legend()
        figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
