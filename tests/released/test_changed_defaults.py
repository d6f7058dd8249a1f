"""Whatever becomes of the defaults, an old record gives its old image."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.methods import defaults
from tests.helpers import error
from tests.released.helpers import read_json


def changed(value):
    """With every number in it half as large again."""
    if dataclasses.is_dataclass(value):
        return type(value)(**changed(vars(value)))
    if isinstance(value, Mapping):
        return {name: changed(own) for name, own in value.items()}
    if isinstance(value, tuple):
        return tuple(map(changed, value))
    return value if isinstance(value, str) else type(value)(1.5 * value)


@pytest.fixture(autouse=True)
def _other_defaults(monkeypatch):
    for name, value in list(vars(defaults).items()):
        if name.isupper() and name != "START_STEPS":  # which belongs to a solver
            monkeypatch.setattr(defaults, name, changed(value))
    parameters = {"p_rank": 0.0, "p_tv": 0.5, "quality": "best", "periodic_time": True}
    parameters |= {"block": 5, "time_weight": 2.0, "passes": 3, "solver": "momentum"}
    for name, value in parameters.items():
        monkeypatch.setitem(cr.KtSLR.__init__.__kwdefaults__, name, value)


# Between them, these take all four pilots: ESPIRiT's, the joint maps', the error's and the basis's.
@pytest.mark.parametrize(
    ("release", "name"),
    [("0.1.0", "lines"), ("0.2.0", "slices"), ("0.2.0", "basis"), ("0.3.0", "spokes")],
)
def test_a_record_repeats_its_run_and_a_new_run_differs(release, name, in_files_of, command):
    in_files_of(release)
    record, expected = read_json(f"{name}_image.npy.json"), np.load(f"{name}_image.npy")
    command("recon", record["input"], "again.npy", "--repeat", f"{name}_image.npy.json")
    assert error(np.load("again.npy"), expected) < 1e-3
    same = {name: record["settings"].get(name) for name in ("axes", "coils", "basis")}
    flags = [f"--{name}={value}" for name, value in same.items() if value]
    command("recon", record["input"], "new.npy", "--edition", release[2], *flags)
    assert error(np.load("new.npy"), expected) > 1e-2
