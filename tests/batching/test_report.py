import json
import re
from dataclasses import replace

import numpy as np

import cupyrecon as cr
from cupyrecon.batching.report import BatchReport, ScanOutcome, write_report
from cupyrecon.quality.figures import as_entry


def outcome(name, misfit, kept=None, **more):
    quality = cr.Quality(4, 20, np.array(misfit), kept and cr.Retention(kept, {}))
    entry = {"index": {"<b>slice": 0}, **as_entry(quality)}
    return ScanOutcome(name, name, "done", residual=0.02, seconds=1, quality=(entry,), **more)


def test_doubtful_scans_come_first_each_with_its_plot(tmp_path):
    sound = outcome("sound", [0.02, 0.02, 0.02], 0.9)
    scans = [
        replace(sound, input="earlier", output="earlier", quality=()),
        replace(sound, quality=sound.quality * 2),
        outcome("uneven", [0.02, 0.04, 0.01], 0.9),
        outcome("smoothed", [0.01], 0.4),
        outcome("warned", [0.01, 0.01], warnings=("warning: <script>",)),
        ScanOutcome("failed", "failed", "failed", "it is damaged"),
    ]
    write_report(BatchReport(scans, 1), tmp_path)
    page = (tmp_path / "report.html").read_text()
    rows = dict(
        re.findall(r'<tr class="\w+"><td class="text">(\w+)(.*?)(?=<tr|</tbody)', page, re.S)
    )
    assert list(rows) == ["failed", "warned", "smoothed", "uneven", "sound", "earlier"]
    assert ["<svg" in row for row in rows.values()] == [False, True, False, True, True, False]
    (points,) = re.findall(r'class="worst" points="(.*?)"', rows["uneven"])
    assert np.argsort([-float(p.split(",")[1]) for p in points.split()]).tolist() == [2, 0, 1]
    assert "keep about 40%" in rows["smoothed"]
    assert "<script>" not in page
    assert "<b>" not in page
    listed = json.loads((tmp_path / "report.json").read_text())["scans"]
    assert listed[2]["quality"][0]["misfit"] == [0.02, 0.04, 0.01]
