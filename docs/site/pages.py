"""MkDocs hooks that bring in what lies outside docs/: the README, and the examples."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for script in sorted(ROOT.glob("examples/*.py")):
        page = f"# {script.name}\n\n```python\n{script.read_text(encoding='utf-8')}```\n"
        name, unlisted = f"examples/{script.stem}.md", InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, name, content=page, inclusion=unlisted))
    return files


def on_page_markdown(markdown: str, **unused: Any) -> str:
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)
