import json

import pytest

from cupyrecon.backend import CpuBackend
from cupyrecon.bench import suite
from cupyrecon.bench.papers import runner
from cupyrecon.bench.papers.common import Findings, Row
from cupyrecon.methods import defaults
from tests.emulated.nvml import gpu, install_nvml


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setitem(suite.SIZES, "small", suite.Size((4, 30, 30), 2))
    monkeypatch.setitem(defaults.QUALITIES, "default", (10, 0))


def test_speed_without_a_gpu_and_a_comparison(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    printed = command("bench", "--size", "small", "--repeats", 1, "-o", tmp_path)
    assert all(words in printed for words in ("not measured", "geometric mean", "bare FFTs"))
    assert (tmp_path / "speed.png").stat().st_size > 1000
    report = json.loads((tmp_path / "speed.json").read_text())
    report["rows"][0]["results"]["cpu"] |= {"median": 99, "least": 98, "most": 100}
    (tmp_path / "slow.json").write_text(json.dumps(report))
    assert (
        command("bench", "compare", tmp_path / "speed.json", tmp_path / "slow.json").count("slower")
        == 1
    )


@pytest.mark.proof
def test_speed_reads_the_gpu_and_fails_when_backends_disagree(
    command, tmp_path, machine, monkeypatch
):
    install_nvml(monkeypatch, [gpu(0, 1 << 30)])
    monkeypatch.setattr(CpuBackend, "sweep_time", lambda *arguments: None)
    printed = command("bench", "--size", "small", "--repeats", 1, "-o", tmp_path, status=1)
    assert all(words in printed for words in ("energy a run", "the GPU's two paths"))
    rows = json.loads((tmp_path / "speed.json").read_text())["rows"]
    assert [row["name"] for row in rows if not row["agrees"]] == ["fourier_solve"]
    assert rows[-1]["results"]["cuda"]["gpu"] == {
        "peak_bytes": 123,
        "utilisation_percent": 50,
        "joules": 0,
    }


def test_papers_shows_shortfalls_and_says_what_data_is_missing(command, tmp_path, monkeypatch):
    findings = Findings(
        "title", [Row("a", "1", "2", False)], ("x", "y"), {"curve": ([0, 1], [1, 0])}
    )
    monkeypatch.setitem(runner.EXPERIMENTS, "made-up", lambda backend: findings)
    monkeypatch.setenv("CUPYRECON_DATA", str(tmp_path))
    printed = command("bench", "papers", "made-up", "dong-speed", "-o", tmp_path)
    assert all(words in printed for words in ("SHORT", "dong-speed: not run", "CUPYRECON_DATA"))
    assert (tmp_path / "made-up.png").exists()
    assert "Did you mean" in command("bench", "papers", "hu-sampels", status=2)
