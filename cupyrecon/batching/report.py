"""What a batch did: as objects, as JSON, and as one self-contained page."""

import base64
import dataclasses
import html
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cupyrecon.atomic import dump_json, staged
from cupyrecon.batching.plan import REPORT_NAME, Entry
from cupyrecon.batching.tasks import preview_path
from cupyrecon.gating.report import summary_of_parts
from cupyrecon.io.records import now, software_versions
from cupyrecon.io.saving import gating_path
from cupyrecon.resources import format_bytes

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
td.text {{ overflow-wrap: anywhere; min-width: 12em }}
td.figure {{ white-space: nowrap; font-variant-numeric: tabular-nums }}
tr.failed {{ background: #f003 }}
tr.warned {{ background: #fa03 }}
small {{ opacity: .7 }}
img {{ height: 96px; max-width: 420px; object-fit: contain; display: block }}
</style></head><body>
<h1>cupyrecon batch</h1><p>{summary}</p>
<table><thead><tr><th>scan<th>status<th>preview<th>residual<th>time<th>device<th>peak memory</thead>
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

    @classmethod
    def of(
        cls, entry: Entry, status: str, record: dict[str, Any] | None, error: str | None = None
    ) -> "ScanOutcome":
        if record is None:
            return cls(str(entry.source), str(entry.output), status, error)
        parts, usage = record["parts"], record["usage"]
        devices = {
            f"{p['params']['backend']} on {u['host']}" for p, u in zip(parts, usage, strict=True)
        }
        return cls(
            str(entry.source),
            str(entry.output),
            status,
            residual=max(part["residual"] for part in parts),
            seconds=record["seconds"],
            device="; ".join(sorted(devices)),
            peak_bytes=max(own["peak_bytes"] for own in usage),
            gpu_bytes=max(own.get("gpu_bytes", 0) for own in usage) or None,
            warnings=tuple(record.get("warnings", ())),
            gating=tuple(part["gating"] for part in parts if "gating" in part),
        )


@dataclass(frozen=True)
class BatchReport:
    scans: Sequence[ScanOutcome]
    seconds: float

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


def _row(scan: ScanOutcome) -> str:
    name = f"{html.escape(Path(scan.output).name)}<br><small>{html.escape(scan.input)}</small>"
    gated = scan.gating and f"gated: {summary_of_parts(scan.gating)}"
    name += "".join(
        f"<p>{html.escape(line)}</p>" for line in (scan.outdated, gated, *scan.warnings) if line
    )
    start = f'<td class="text">{name}<td class="figure">{scan.status}'
    if scan.residual is None:
        kind = "failed" if scan.error else "waiting"
        return (
            f'<tr class="{kind}">{start}<td class="text"'
            f' colspan="5">{html.escape(scan.error or "")}'
        )
    kind = "warned" if scan.warnings else "done"
    image = _picture(preview_path(Path(scan.output)), "preview")
    image += _picture(gating_path(Path(scan.output)), "gating") if scan.gating else ""
    memory = format_bytes(scan.peak_bytes or 0) + (
        f"<br>GPU {format_bytes(scan.gpu_bytes)}" if scan.gpu_bytes else ""
    )
    return (
        f'<tr class="{kind}">{start}<td>{image}<td class="figure">{scan.residual:.1%}<td'
        f' class="figure">{scan.seconds:.1f} s'
        f'<td class="text">{html.escape(scan.device or "")}<td class="figure">{memory}'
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
        "scans": list(map(dataclasses.asdict, report.scans)),
    }
    rows = map(
        _row, sorted(report.scans, key=lambda scan: (scan.status != "failed", not scan.warnings))
    )
    with staged(folder / f"{REPORT_NAME}.html") as page:
        page.write_text(
            _PAGE.format(summary=report.summary(), rows="\n".join(rows)), "utf-8", "replace"
        )
        dump_json(page.with_suffix(".json"), content)
