import shutil

import pytest

from tests.released.helpers import FILES


@pytest.fixture
def in_files_of(tmp_path, monkeypatch):
    """Makes a copy of a release's files the working folder."""
    return lambda release: monkeypatch.chdir(shutil.copytree(FILES / release, tmp_path / release))
