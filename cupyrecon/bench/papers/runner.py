"""Running the papers' experiments, and setting out what they find."""

from collections.abc import Callable, Sequence
from pathlib import Path

from cupyrecon.backend.base import Backend
from cupyrecon.bench.papers import chartrand, dong, hu, parekh
from cupyrecon.bench.papers.common import Findings
from cupyrecon.bench.tables import markdown_table
from cupyrecon.errors import InputError
from cupyrecon.parameters import suggestion

EXPERIMENTS: dict[str, Callable[[Backend], Findings]] = {
    f"{paper.__name__.rpartition('.')[2]}-{name}": experiment
    for paper in (hu, chartrand, dong, parekh)
    for name, experiment in paper.experiments.items()
}


def chosen_experiments(prefixes: Sequence[str]) -> list[str]:
    for prefix in prefixes:
        if not any(name.startswith(prefix) for name in EXPERIMENTS):
            raise InputError(
                f"there is no experiment {prefix!r}. {suggestion(prefix, EXPERIMENTS)}"
            )
    return [name for name in EXPERIMENTS if name.startswith(tuple(prefixes) or "")]


def as_markdown(findings: Findings) -> str:
    verdicts = {None: "", True: "met", False: "SHORT"}
    rows = [
        (row.what, row.ours, row.printed, verdicts[None if row.met is None else bool(row.met)])
        for row in findings.rows
    ]
    return f"{findings.title}\n\n{markdown_table(('', 'ours', 'printed', 'target'), rows)}\n"


def plot(findings: Findings, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for label, (x, y) in findings.curves.items():
        axes.plot(x, y, label=label, marker="o" if len(x) < 12 else None)
    axes.set(xlabel=findings.axes[0], ylabel=findings.axes[1])
    axes.set_title(findings.title, fontsize=9)
    axes.legend()
    figure.savefig(path, format="png")
