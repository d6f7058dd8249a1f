"""cupyrecon view"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from cupyrecon.errors import InputError
from cupyrecon.io.input_files import files_named
from cupyrecon.io.parameter_maps import DEVIATION
from cupyrecon.io.readers.formats import split_reference
from cupyrecon.io.saving import page_path, part_path, require_outputs
from cupyrecon.io.stored import read_stored
from cupyrecon.io.stored.beside import output_of
from cupyrecon.io.stored.volumes import read_map
from cupyrecon.io.writers.series import Quantity, Series
from cupyrecon.mapping.outputs import fit_of_run
from cupyrecon.viewer.about import About
from cupyrecon.viewer.page import MOST_VALUES, write_page

log = logging.getLogger("cupyrecon")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("series", help=".nii.gz, a DICOM folder, .h5, .npy, .npz, .mat or .cfl")
    parser.add_argument("-o", "--output", type=Path, metavar="PAGE", help="[SERIES.html]")
    parser.add_argument(
        "--map",
        action="append",
        default=[],
        metavar="FILE",
        help="one to lay over the image; it may be repeated. Those of --fit are found",
    )
    parser.add_argument("--axes", metavar="x,y,...", help="of a plain array, such as x,y,frame")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing page")


def _fitted_maps(output: Path, fit: dict[str, Any]) -> dict[str, Quantity | None]:
    return {
        str(part_path(output, name + ending)): Quantity(name + ending, str(own["unit"]))
        for name, own in fit.get("maps", {}).items()
        for ending in ("", DEVIATION)
    }


def run(arguments: argparse.Namespace) -> None:
    source = split_reference(arguments.series)[0]
    page = arguments.output or page_path(source.absolute() if source.name in ("", "..") else source)
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the page's name must end in .html, not {page.name}")
    require_outputs([page], files_named(source), overwrite=arguments.overwrite)
    series, record = read_stored(arguments.series, arguments.axes)
    fit = fit_of_run(output_of(source), record)
    if fit and Path(str(fit.get("series"))).stem != source.stem:
        log.info("its maps are of %s. View that to see them", fit.get("series"))
        fit = {}
    maps: list[Series] = []
    about = About.of(source.name, record, fit)
    files = _fitted_maps(output_of(source), fit) | dict.fromkeys(arguments.map)
    for file, quantity in files.items():
        values, finding = read_map(file, series)
        maps.append(replace(values, quantity=quantity or values.quantity))
        if finding:
            log.warning("warning: %s", finding)
            about = replace(about, warnings=[*about.warnings, f"warning: {finding}"])
    if reduced := write_page(page, series, maps, about, MOST_VALUES):
        log.info("%s", reduced)
    print(f"{page}: open it in a browser")
