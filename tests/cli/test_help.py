import re

import pytest

from cupyrecon.cli import COMMANDS, main
from cupyrecon.job import OPTION_NAMES
from cupyrecon.methods import METHODS


@pytest.fixture
def help_of(capsys):
    def ask(*arguments):
        with pytest.raises(SystemExit, match="0"):
            main(list(arguments))
        return capsys.readouterr().out

    return ask


def flags_in(text):
    return re.findall(r"^  (?:-\w(?: \w+)?, )?--([\w-]+)", text, re.M)


@pytest.mark.parametrize("name", ["recon", "batch"])
def test_help_is_brief_and_help_all_is_whole(help_of, name):
    brief, whole = help_of(name, "--help"), help_of(name, "--help-all")
    assert 10 <= len(flags_in(brief)) <= 15
    assert "help-all" in flags_in(brief)
    assert {option.replace("_", "-") for option in OPTION_NAMES} <= set(flags_in(whole))
    assert all(f"\nthe method {method}" in whole for method in METHODS)


@pytest.mark.parametrize("name", ["recon", "batch"])
def test_the_examples_get_as_far_as_their_missing_files(
    help_of, command, name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    examples = help_of(name, "--help").partition("examples:\n")[2].splitlines()
    assert len(examples) == 2
    for example in examples:
        assert "cupyrecon: error:" in command(*example.split()[1:], status=2)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_placeholder_says_something(help_of, name):
    text = help_of(name, "--help-all" if name in ("recon", "batch") else "--help")
    assert not re.search(r"--[\w-]+ X\b", text)
