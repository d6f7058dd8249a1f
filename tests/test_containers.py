"""What the two container images start with."""

import os
import subprocess
from pathlib import Path

import pytest


@pytest.mark.parametrize("place", ["volume", "home", "tmp"])
def test_a_container_keeps_its_kernel_cache_in_the_first_place_that_lasts(tmp_path, place):
    places = ["volume", "home", "tmp"]
    for name in places[places.index(place) :]:
        (tmp_path / name).mkdir()
    (stand_in := tmp_path / "cupyrecon").write_text('#!/bin/sh\necho "$CUPY_CACHE_DIR" "$@"')
    stand_in.chmod(0o755)
    names = dict(zip(["CUPYRECON_VOLUME", "HOME", "TMPDIR"], places, strict=True))
    environment = {variable: str(tmp_path / name) for variable, name in names.items()}
    environment["PATH"] = f"{tmp_path}:{os.environ['PATH']}"
    start = Path(__file__).parents[1] / "docker" / "start.sh"
    for _ in range(2):
        printed = subprocess.check_output([start, "doctor"], env=environment, text=True)
        assert printed == f"{tmp_path / place}/.cupyrecon-{os.getuid()}/cupy doctor\n"
