"""What a batch did: as objects, as JSON, and as one self-contained page."""

import base64
import dataclasses
import html
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cupyrecon.atomic import dump_json, staged
from cupyrecon.batching.misfit_plot import misfit_plot
from cupyrecon.batching.plan import REPORT_NAME, Entry
from cupyrecon.batching.tasks import preview_path
from cupyrecon.gating.report import summary_of_parts
from cupyrecon.io.records import now, software_versions, solved_parts
from cupyrecon.io.saving import gating_path, page_path
from cupyrecon.mapping.outputs import fit_of_run, lines_about_maps
from cupyrecon.quality.figures import from_entry
from cupyrecon.quality.summary import Part, lines_about
from cupyrecon.resources import format_bytes
from cupyrecon.viewer.page import is_page

FORMAT, VERSION = "cupyrecon batch report", 1

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>cupyrecon batch</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
:root {{ color-scheme: light dark; font: 15px/1.4 system-ui, sans-serif }}
body {{ margin: 2em }}
table {{ border-collapse: collapse }}
th, td {{ padding: .5em .8em; text-align: left; border-bottom: 1px solid #8886 }}
td.text {{ overflow-wrap: anywhere; min-width: 14em }}
td.figure {{ white-space: nowrap; font-variant-numeric: tabular-nums }}
tr.failed {{ background: #f003 }}
tr.warned {{ background: #fa03 }}
small {{ opacity: .7 }}
img {{ height: 96px; max-width: 420px; object-fit: contain; display: block }}
td.quality {{ min-width: 32em; font-size: 90%; white-space: pre-wrap }}
svg {{ font-size: 11px; fill: currentColor }}
polyline {{ fill: none; stroke: #888a }}
polyline.worst {{ stroke: #38d; stroke-width: 2 }}
circle {{ fill: #d40 }}
</style></head><body>
<h1>cupyrecon batch</h1><p>{summary}. The most doubtful scans come first.</p>{warnings}
<table><thead><tr><th>scan<th>status<th>preview, and misfit by frame<th>quality<th>run</thead>
<tbody>
{rows}
</tbody></table></body></html>
"""


@dataclass(frozen=True)
class ScanOutcome:
    input: str
    output: str
    status: str  # "done", "up to date", "failed" or "waiting"
    error: str | None = None
    residual: float | None = None  # the largest of its parts'
    seconds: float | None = None
    device: str | None = None
    peak_bytes: int | None = None  # of a worker process
    gpu_bytes: int | None = None
    warnings: tuple[str, ...] = ()
    outdated: str | None = None  # why an earlier release's output does not stand
    gating: tuple[dict[str, Any], ...] = ()  # of each part, as in its record
    quality: tuple[dict[str, Any], ...] = ()  # likewise, with the part's "index"
    maps: tuple[str, ...] = ()  # a line about each that was fitted

    @classmethod
    def of(
        cls, entry: Entry, status: str, record: dict[str, Any] | None, error: str | None = None
    ) -> "ScanOutcome":
        if record is None:
            return cls(str(entry.source), str(entry.output), status, error)
        parts, usage = record["parts"], record["usage"]
        devices = {
            f"{p['params']['backend']} on {u['host']}"
            for p, u in zip(solved_parts(record), usage, strict=True)
        }
        fit = fit_of_run(entry.output, record) if entry.settings.fitting.fit else {}
        return cls(
            str(entry.source),
            str(entry.output),
            status,
            residual=max(part["residual"] for part in parts),
            seconds=record["seconds"],
            device="; ".join(sorted(devices)),
            peak_bytes=max(own["peak_bytes"] for own in usage),
            gpu_bytes=max(own.get("gpu_bytes", 0) for own in usage) or None,
            warnings=tuple(dict.fromkeys([*record.get("warnings", ()), *fit.get("warnings", ())])),
            gating=tuple(part["gating"] for part in parts if "gating" in part),
            quality=tuple(
                {"index": part["index"], **part["quality"]} for part in parts if part.get("quality")
            ),
            maps=tuple(lines_about_maps(fit) if fit else ()),
        )


@dataclass(frozen=True)
class BatchReport:
    scans: Sequence[ScanOutcome]
    seconds: float
    warnings: tuple[str, ...] = ()  # about its devices and workers

    @property
    def failures(self) -> list[ScanOutcome]:
        return [scan for scan in self.scans if scan.status == "failed"]

    def summary(self) -> str:
        counts = Counter(scan.status for scan in self.scans)
        facts = [f"{n} {status}" for status, n in sorted(counts.items())]
        if warned := sum(bool(scan.warnings) for scan in self.scans):
            facts.append(f"{warned} with warnings")
        return f"{', '.join(facts)}, in {self.seconds:.1f} s"


def _picture(path: Path, name: str) -> str:
    if not path.exists():
        return ""
    content = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{name}" src="data:image/png;base64,{content}">'


def _parts(scan: ScanOutcome) -> list[Part]:
    return [(entry["index"], from_entry(entry)) for entry in scan.quality]


def _doubt(scan: ScanOutcome) -> tuple[bool, bool, float, float]:
    """Failures count most, then warnings, then what the probe lost, then the worst frame."""
    figures = [quality for _, quality in _parts(scan)]
    lost = max((1 - own.retention.share for own in figures if own.retention), default=0.0)
    misfit = max((own.misfit.max() for own in figures), default=scan.residual or 0.0)
    return scan.status == "failed", bool(scan.warnings), round(lost, 1), misfit


def _row(scan: ScanOutcome) -> str:
    name, page = html.escape(Path(scan.output).name), page_path(Path(scan.output))
    if scan.residual is not None and is_page(page):
        name = f'<a href="./{quote(os.fsencode(page.name))}">{name}</a>'
    name += f"<br><small>{html.escape(scan.input)}</small>"
    gated = scan.gating and f"gated: {summary_of_parts(scan.gating)}"
    name += "".join(
        f"<p>{html.escape(line)}</p>" for line in (scan.outdated, gated, *scan.warnings) if line
    )
    start = f'<td class="text">{name}<td class="figure">{scan.status}'
    if scan.residual is None:
        kind = "failed" if scan.error else "waiting"
        return (
            f'<tr class="{kind}">{start}<td class="text"'
            f' colspan="3">{html.escape(scan.error or "")}'
        )
    kind = "warned" if scan.warnings else "done"
    image = _picture(preview_path(Path(scan.output)), "preview")
    image += _picture(gating_path(Path(scan.output)), "gating") if scan.gating else ""
    parts = _parts(scan)
    plot = misfit_plot([quality.misfit for _, quality in parts])
    words = html.escape("\n".join([*lines_about(parts), *scan.maps]))
    run = [f"residual {scan.residual:.1%}", f"{scan.seconds:.1f} s", html.escape(scan.device or "")]
    run += [f"peak memory {format_bytes(scan.peak_bytes or 0)}"]
    run += [f"GPU {format_bytes(scan.gpu_bytes)}"] if scan.gpu_bytes else []
    return (
        f'<tr class="{kind}">{start}<td>{image}{plot}<td class="quality">{words}'
        f'<td class="text"><small>{"<br>".join(run)}</small>'
    )


def write_report(report: BatchReport, folder: Path) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "finished": now(),
        "seconds": round(report.seconds, 3),
    }
    content |= {
        "versions": software_versions(),
        "warnings": list(report.warnings),
        "scans": list(map(dataclasses.asdict, report.scans)),
    }
    rows = map(_row, sorted(report.scans, key=_doubt, reverse=True))
    warnings = "".join(f"<p><b>{html.escape(line)}</b></p>" for line in report.warnings)
    with staged(folder / f"{REPORT_NAME}.html") as page:
        text = _PAGE.format(summary=report.summary(), warnings=warnings, rows="\n".join(rows))
        page.write_text(text, "utf-8", "replace")
        dump_json(page.with_suffix(".json"), content)
