import json
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import small_scan

LINES, SPOKES = (small_scan(pattern, 6, 40, 8, 16)[1] for pattern in ("lines", "golden"))
QUICK = cr.KtSLR(iterations=30)
SCRAMBLED = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 1, 1, 40)))

WRONG = {
    "flipped maps": (replace(LINES, sens=LINES.sens[:, ::-1]), "coil sensitivity", "--sens"),
    "shifted maps": (replace(LINES, sens=np.roll(LINES.sens, 4, 1)), "coil sensitivity", "--sens"),
    "coils out of order": (
        replace(SPOKES, sens=SPOKES.sens[[1, 0, 2, 3, 4, 5]]),
        "coil sensitivity",
        "--sens",
    ),
    "spokes out of order": (
        replace(SPOKES, traj=SPOKES.traj[:, ::-1], sens=None),
        "misfit",
        "--traj",
    ),
    "samples out of order": (
        replace(SPOKES, traj=np.roll(SPOKES.traj, 40, 2)),
        "trajectory",
        "--traj-axes",
    ),
    "lines that disagree": (
        replace(LINES, kspace=LINES.kspace * SCRAMBLED, sens=None),
        "misfit",
        "--mask",
    ),
    "an empty frame": (
        replace(LINES, mask=LINES.mask * (np.arange(8) != 3)[:, None, None]),
        "frames [3]",
        "--mask",
    ),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_finding_names_the_cause_and_an_option(name, caplog):
    scan, cause, option = WRONG[name]
    (line,) = cr.reconstruct(scan, method=QUICK).warnings
    assert line.startswith("warning: ")
    assert cause in line[:30]
    assert option in line
    assert caplog.messages == [line]


def test_findings_do_not_depend_on_the_backend(accelerated):
    (line,) = cr.reconstruct(
        WRONG["flipped maps"][0], method=cr.KtSLR(iterations=5), backend=accelerated
    ).warnings
    assert "coil sensitivity maps" in line


@pytest.mark.parametrize(
    ("level", "method"),
    [
        (0, QUICK),
        (0.5, QUICK),
        (0, cr.LPlusS(iterations=1)),
        (0.01, cr.KtSLR(rank_weight=0.5, iterations=20)),
    ],
    ids=["no noise", "much noise", "cut short", "oversmoothed"],
)
@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_a_healthy_scan_raises_none(pattern, level, method):
    scan = small_scan(pattern, level=level)[1]
    assert cr.reconstruct(scan, method=method).warnings == ()
    assert cr.reconstruct(replace(scan, sens=None), method=method).warnings == ()


@pytest.mark.usefixtures("worker_in_process")
def test_findings_reach_the_terminal_the_record_and_the_batch_report(tmp_path, command):
    for name, sens in (("good", LINES.sens), ("bad", LINES.sens[:, ::-1])):
        np.savez(tmp_path / f"{name}.npz", kspace=LINES.kspace, sens=sens)
    printed = command("recon", tmp_path / "bad.npz", tmp_path / "a.npy", "-q", "--iterations", 20)
    record = json.loads((tmp_path / "a.npy.json").read_text())
    (line,) = record["warnings"]
    assert (
        [line]
        == record["parts"][0]["warnings"]
        == [s for s in printed.splitlines() if "warn" in s[:4]]
    )

    batch = (
        "batch",
        tmp_path / "*.npz",
        "-o",
        tmp_path / "out",
        "--workers",
        1,
        "--iterations",
        20,
    )
    assert f"warning: {tmp_path / 'bad.npz'}: the coil sensitivity maps" in command(*batch)
    assert "2 up to date, 1 with warnings" in command(*batch)
    scans = json.loads((tmp_path / "out/report.json").read_text())["scans"]
    assert [scan["warnings"] for scan in scans] == [[line], []]
    assert "the coil sensitivity maps do not explain" in (tmp_path / "out/report.html").read_text()
