"""Promises that hold alike for every release."""

import inspect
import operator
from pathlib import Path

import pytest

import cupyrecon as cr
from cupyrecon.cli import main
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.records import read_params
from cupyrecon.mri.options import Preparation
from tests.released.helpers import FILES, RELEASES, read_json

pytestmark = pytest.mark.parametrize("release", RELEASES)


def test_public_names_keep_their_arguments(release):
    for name, listed in read_json(FILES / release / "public.json")["names"].items():
        assert name.partition(".")[0] in cr.__all__
        if released := listed.split():
            arguments = dict(inspect.signature(operator.attrgetter(name)(cr)).parameters)
            arguments.pop("self", None)
            assert set(released) <= set(arguments), name
            by_place = [n for n, a in arguments.items() if a.kind == a.POSITIONAL_OR_KEYWORD]
            # Acquisition's docstring offers the last three by name only.
            fixed = released[:6] if name == "Acquisition" else released
            assert by_place[: len(fixed)] == fixed[: len(by_place)], name


def test_commands_and_calls_keep_their_options(release, capsys):
    public = read_json(FILES / release / "public.json")
    for name, flags in public["flags"].items():
        with pytest.raises(SystemExit):
            main([name, "--help-all" if name in ("recon", "batch") else "--help"])
        assert set(flags.split()) <= set(capsys.readouterr().out.replace(",", " ").split()), name
    for call, names in public.get("options", {}).items():
        options = {"load": LoadOptions, "reconstruct": Preparation}[call]
        assert set(names.split()) <= set(options.names()), call


def test_a_parameter_file_opens(release, in_files_of, command):
    in_files_of(release)
    command("recon", "spokes.npz", "out.npy", "--params", "tuned.npy.params.json")
    stored, used = (read_params(Path(f)) for f in ("tuned.npy.params.json", "out.npy.json"))
    assert stored.items() <= used.items()
