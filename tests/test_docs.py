"""The manual's examples run, and its links lead somewhere.

Blocks marked `python` or `sh` are run, in order. Those marked `py` or `bash` need a cluster, a GPU
or the network, and are not.
"""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cupyrecon
from cupyrecon.batching.manifest import read_manifest
from cupyrecon.io.records import read_params
from cupyrecon.serving.config import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


@pytest.mark.script
@pytest.mark.parametrize(
    ("page", "language"),
    [
        pytest.param(p, kind, id=p.name)
        for p in PAGES
        for kind in ("python", "sh")
        if blocks(p, kind)
    ],
)
def test_examples_run(page, language, tmp_path):
    code = blocks(page, language)
    if "ismrmrd_generate" in code and not shutil.which("ismrmrd_generate_cartesian_shepp_logan"):
        pytest.skip("ismrmrd-tools is not installed")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [sys.executable, "-c", code] if language == "python" else ["sh", "-ec", code]
    run = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_example_files_are_read(tmp_path):
    (tmp_path / "p.json").write_text(blocks(ROOT / "docs/formats.md", "json"))
    (tmp_path / "m.csv").write_text(blocks(ROOT / "docs/batch.md", "csv"))
    assert read_params(tmp_path / "p.json")["rank_weight"] == 0.003
    (tmp_path / "liver.json").write_text(blocks(ROOT / "docs/server.md", "json"))
    assert Config("liver").request(tmp_path, "auto").settings.reading.spokes_per_frame == 21
    rows, problems = read_manifest(tmp_path / "m.csv")
    assert ([row.name for row in rows], problems) == (["liver-fine", "liver-coarse"], [])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_warnings_that_the_manual_quotes_are_those_that_are_raised():
    source = " ".join(path.read_text() for path in ROOT.glob("cupyrecon/**/*.py"))
    messages = re.sub(r'"\s+f?"', "", source)  # joins the lines of a string
    rows = re.findall(r"^\| (.*?) \|", (ROOT / "docs/warnings.md").read_text(), re.M)
    quoted = [row for row in rows if row != "it says"]
    assert len(quoted) > 20
    assert [words for words in quoted if words not in messages] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: cupyrecon\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(cupyrecon.__all__)


@pytest.mark.parametrize("name", cupyrecon.__all__)
def test_a_public_docstring_has_every_argument_and_an_example_that_runs(
    name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    public = getattr(cupyrecon, name)
    text = inspect.getdoc(public)
    if not (inspect.isclass(public) and issubclass(public, Exception)):
        described = ", ".join(re.findall(r"^([\w, ]+):", text, re.M)).split(", ")
        arguments = inspect.signature(public).parameters
        assert [n for n in arguments if n not in described and n[0] != "_"] == []
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert any(step.want for step in example.examples)
    assert not doctest.DocTestRunner().run(example).failed


def test_the_version_is_the_same_everywhere():
    assert f'\nversion = "{cupyrecon.__version__}"' in (ROOT / "pyproject.toml").read_text()
    assert f"\nversion: {cupyrecon.__version__}\n" in (ROOT / "CITATION.cff").read_text()
