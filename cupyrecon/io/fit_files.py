"""From the options of a fit to the arguments of `fit`, with their files read."""

from typing import Any

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.io.fit_lists import read_input_function, read_list
from cupyrecon.io.fit_options import ARGUMENT_OF, FitOptions
from cupyrecon.io.options import FIT_LISTS, is_keyword
from cupyrecon.io.readers.columns import number_in_cell
from cupyrecon.io.readers.formats import split_reference
from cupyrecon.io.region_files import read_regions
from cupyrecon.io.writers.series import Series
from cupyrecon.parameters import flag_of

_ON_GRID = ("t1", "b1", "roi", "fit_mask", "aif_region")


def _on_grid(name: str, text: str, series: Series) -> tuple[Any, str | None]:
    if is_keyword(name, text):
        if (value := number_in_cell(text.strip())) is None:
            raise InputError(f"{flag_of(name)} must be one number or a file, not {text!r}")
        return value.real, None
    values, finding = read_regions(text, series)
    if isinstance(values, dict) and name in ("t1", "b1"):
        raise InputError(f"{flag_of(name)} must be a map, and {text} is a table of regions")
    if isinstance(values, dict) and name != "roi":
        values = np.any(list(values.values()), axis=0)
    return values, finding


def doubts_about_dicom(options: FitOptions) -> list[str]:
    """For a series in DICOM, which is turned for viewing. An array does not say how it lies."""
    named = (text for name, text in options.stated().items() if name in _ON_GRID)
    return [
        f"{text} is taken in DICOM's rows and columns, which may be turned against the axes of"
        " other outputs. If it was made on those, give it as NIfTI, or fit that output"
        for text in named
        if split_reference(text)[0].suffix.lower() in (".npy", ".npz", ".mat", ".cfl")
    ]


def arguments_of(options: FitOptions, series: Series) -> tuple[dict[str, Any], list[str]]:
    """Maps and masks are (slices, *grid). Also returns what looks wrong with them."""
    arguments, findings = options.stated(), []
    for name, text in options.stated().items():
        if name in FIT_LISTS:
            arguments[name] = read_list(name, text)
        elif name in _ON_GRID:
            arguments[name], finding = _on_grid(name, text, series)
            findings += [finding] if finding else []
        elif name == "aif" and not is_keyword(name, text):
            found = read_input_function(text)
            arguments = found | arguments | {"aif": found["aif"]}
    return {ARGUMENT_OF.get(name, name): own for name, own in arguments.items()}, findings
