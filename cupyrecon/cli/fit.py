"""cupyrecon fit"""

import argparse
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cupyrecon.backend import BACKEND, select_backend
from cupyrecon.cli.brief_help import keep_help_brief
from cupyrecon.cli.flags import add_field_flags, given_options
from cupyrecon.errors import InputError
from cupyrecon.fitting.catalogue import MODELS, model_named
from cupyrecon.io.fit_files import doubts_about_dicom
from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.input_files import files_named
from cupyrecon.io.readers.formats import split_reference
from cupyrecon.io.saving import output_format, require_outputs, study_for
from cupyrecon.io.stored import read_stored
from cupyrecon.io.stored.beside import output_of
from cupyrecon.mapping.fits import fit_series
from cupyrecon.mapping.outputs import lines_about_maps, possible_files, write_fit

log = logging.getLogger("cupyrecon")

_EVERYDAY = "model overwrite times flip_angles tr venc t1 relaxivity aif fit_mask roi".split()  # noqa: SIM905
_EXAMPLES = """\
  cupyrecon fit echoes.nii.gz maps.nii.gz --model t2star
  cupyrecon fit dce.nii dce.nii --model tofts --t1 vfa_T1.nii --relaxivity 4.5 --aif parker"""
# Here no other option has these names.
_SHORTER = {"fit_mask": "--mask", "fit_along": "--along"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    keep_help_brief(parser, "SERIES OUT --model MODEL", _EVERYDAY, _EXAMPLES)
    parser.add_argument("series", help=".nii.gz, a DICOM folder, .h5, .npy, .npz, .mat or .cfl")
    parser.add_argument(
        "output", type=Path, help="names the maps: maps.nii gives maps_T1.nii, maps_T1_sd.nii, …"
    )
    parser.add_argument("--model", required=True, help=", ".join(MODELS))
    parser.add_argument("--overwrite", action="store_true", help="replace existing maps")
    parser.add_argument("--axes", metavar="x,y,...", help="of a plain array, such as x,y,echo")
    parser.add_argument(
        "--backend", default="auto", metavar="NAME", help=f"{BACKEND.expects} [auto]"
    )
    fields = (field for field in FitOptions.described_fields() if field.name != "fit")
    add_field_flags(parser, "the fit (these overrule what the series states)", fields, _SHORTER)


def report(record: Mapping[str, Any]) -> None:
    """What a fit used and found."""

    def shown(value: Any) -> str:
        values = [f"{own:g}" for own in (value if isinstance(value, list) else [value])]
        return " ".join(values if len(values) <= 12 else [*values[:3], "…", values[-1]])

    used = "".join(
        f"; {name.replace('_', ' ')} {shown(own)}" for name, own in record["used"].items()
    )
    log.info("fitted %s along the %s axis%s", record["settings"]["fit"], record["along"], used)
    for note in record["notes"]:
        log.info("%s", note)
    for line in record["warnings"]:
        log.warning("%s", line)
    print(*lines_about_maps(record), sep="\n")


def run(arguments: argparse.Namespace) -> None:
    given = given_options(arguments, FitOptions.names())
    options, output = FitOptions(fit=model_named(arguments.model), **given), arguments.output
    source = split_reference(arguments.series)[0]
    output_format(output)
    inputs = [*files_named(source), *options.files()]
    require_outputs(possible_files(output, options), inputs, overwrite=arguments.overwrite)
    backend = select_backend(arguments.backend)
    series, record = read_stored(arguments.series, arguments.axes)
    if series.quantity:
        raise InputError(f"{source} is a map of {series.quantity.name}, not a series of images")
    if record.get("settings", {}).get("register") and output_of(source) == source:
        log.info("this is the series as it moves. Its run also wrote a registered one")
    for line in record.get("warnings", ()):
        log.warning("%s (from the reconstruction)", line)
    found = fit_series(series, options, record.get("series", {}).get("basis_curves"), backend)
    if source.is_dir():
        doubts = (f"warning: {finding}" for finding in doubts_about_dicom(options))
        found = replace(found, warnings=[*found.warnings, *doubts])
    about = {"series": arguments.series, "series_finished": record.get("finished")}
    report(write_fit(output, found, options, study_for(output, patient_details=False), about))
