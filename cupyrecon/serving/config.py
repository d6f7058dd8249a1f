"""A client's config: the name of one of the operator's parameter files, and plain options."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cupyrecon.errors import InputError
from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.options import FILE_OPTIONS, is_keyword
from cupyrecon.io.text import read_json
from cupyrecon.job import OPTION_NAMES, Settings
from cupyrecon.parameters import SWITCH, checked, require_known, suggestion

MAGNITUDES = "magnitudes"
NO_OPTIONS = "default"
# What Gadgetron's client and OpenRecon send unless they are told otherwise. They need no file.
_USUAL_NAMES = ("", NO_OPTIONS, "default.xml", "openrecon")
_NAME_KEYS = ("config", "params", "customconfig")  # the first and last are OpenRecon's
_NOT_SERVED = ("params", "backend", "keep_phase", "patient_details", *FitOptions.names())
_MOST_CHARACTERS = 1 << 14
_OPTION = re.compile(r"(?<![\w-])([\w-]+)\s*=")


@dataclass(frozen=True)
class Request:
    """What a scan is solved with, and how its images go back."""

    settings: Settings
    magnitudes: bool


def _json_object(text: str) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        if isinstance(content := json.loads(text), dict):
            return content
    return None


def _entries(text: str) -> dict[str, Any]:
    """Of JSON, or of words such as: liver smoothing=0.5 block=8,8"""
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"a config has at most {_MOST_CHARACTERS} characters")
    if text.startswith("<"):
        raise InputError("a config cannot be a chain of gadgets. Give a name, or plain options")
    if text.startswith("{"):
        if (content := _json_object(text)) is None:
            raise InputError("the config starts as JSON does, but is not valid JSON")
        return content["parameters"] if isinstance(content.get("parameters"), dict) else content
    name, *pairs = (piece.strip(" \t\r\n,;") for piece in _OPTION.split(text))
    if len(set(pairs[::2])) < len(pairs[::2]):
        raise InputError("the config gives an option twice")
    return {"config": name} | dict(zip(pairs[::2], pairs[1::2], strict=True))


def _served(options: Mapping[str, Any]) -> dict[str, Any]:
    """With underscores, and without those that are left blank."""
    options = {name.lstrip("-").replace("-", "_"): v for name, v in options.items() if v != ""}
    require_known(options, (*OPTION_NAMES, MAGNITUDES), "there is no option")
    if refused := [name for name in options if name in _NOT_SERVED]:
        raise InputError(f"a config cannot set {refused[0]}")
    return options


def _files_among(options: Mapping[str, Any]) -> list[str]:
    given = (name for name in FILE_OPTIONS if options.get(name) not in (None, "auto"))
    return [name for name in given if not is_keyword(name, str(options[name]))]


def _bare(name: str) -> str:
    return name.removesuffix(".json").removesuffix(".params")


def parameter_files(folder: Path | None) -> dict[str, Path]:
    """By the names that clients know them by."""
    files = sorted(folder.glob("[!.]*.json")) if folder else []
    return {_bare(file.name): file for file in files}


def _options_in(file: Path) -> dict[str, Any]:
    """The operator may name files, which lie beside this one unless their path is absolute."""
    options = read_json(file).get("options", {})
    if not isinstance(options, dict):
        raise InputError(f'{file}: "options" must be an object')
    options = _served(options)
    files = {name: str(file.parent / str(options[name])) for name in _files_among(options)}
    return options | files | {"params": str(file)}


@dataclass(frozen=True)
class Config:
    """All that a client has said so far. Later messages win."""

    name: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)

    def with_config(self, text: str) -> "Config":
        entries = _entries(text.strip().lstrip("\ufeff"))
        names = [str(name) for key in _NAME_KEYS if (name := entries.pop(key, None))]
        options = _served(entries)
        if files := _files_among(options):
            raise InputError(
                f"a config cannot name a file, as this {files[0]} would. The operator can put it"
                " in a parameter file"
            )
        return replace(self, name=[self.name, *names][-1], options={**self.options, **options})

    def with_text(self, text: str) -> "Config":
        """OpenRecon sends its options as a text message. Other texts mean nothing here."""
        is_config = "parameters" in (_json_object(text.lstrip("\ufeff")) or ())
        return self.with_config(text) if is_config else self

    def request(self, folder: Path | None, backend: str) -> Request:
        """The name is only compared with those of the `folder`'s files, and never joins a path."""
        options, files, name = dict(self.options), parameter_files(folder), _bare(self.name)
        if name in files and name != NO_OPTIONS:
            options = _options_in(files[name]) | options
        elif name.lower() not in _USUAL_NAMES:
            hint = suggestion(name[:100], [*files, NO_OPTIONS])
            raise InputError(f"the server has no parameter file {name[:100]!r}. {hint}")
        magnitudes = checked(MAGNITUDES, options.pop(MAGNITUDES, False), SWITCH)
        return Request(Settings.of(options | {"backend": backend}), magnitudes)
