"""The files of a fit: its maps, its regions, and its record."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.atomic import dump_json, staged
from cupyrecon.errors import InputError
from cupyrecon.fitting.catalogue import MODELS
from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.input_files import checksum
from cupyrecon.io.parameter_maps import file_names
from cupyrecon.io.records import FIT, FIT_VERSION, now, software_versions
from cupyrecon.io.saving import (
    files_of,
    fit_record_path,
    part_path,
    stem_of,
    write_parameter_maps,
)
from cupyrecon.io.text import read_versioned
from cupyrecon.io.writers import regions
from cupyrecon.io.writers.dicom import Study
from cupyrecon.io.writers.series import Series
from cupyrecon.mapping.fits import SeriesFit

_REGION_FILES = {
    "regions.csv": regions.write_values,
    "region_curves.csv": regions.write_curves,
    "regions.png": regions.write_plot,
}


def _region_path(output: Path, ending: str) -> Path:
    return output.with_name(f"{stem_of(output)}_{ending}")


def name_endings(model: object) -> list[str]:
    """All that a fit may add to its output's name; none if there is no such model."""
    if not (own := MODELS.get(str(model).strip().lower())):
        return []
    return [f"_{name}" for name in (*file_names(own.maps), "regions", "region_curves")]


def possible_files(output: Path, options: FitOptions) -> list[Path]:
    """Some maps are made only of some series."""
    if not options.fit:
        return []
    maps = files_of(output, file_names(MODELS[options.fit].maps), with_image=False)
    tables = [_region_path(output, ending) for ending in _REGION_FILES if options.roi]
    return [*maps, *tables, fit_record_path(output)]


def _figures(values: Series) -> dict[str, Any]:
    whole = values.whole()
    fitted = whole[np.isfinite(whole)]
    quartiles = np.quantile(fitted, [0.25, 0.5, 0.75]).tolist() if len(fitted) else None
    return {"voxels": whole.size, "fitted": len(fitted), "quartiles": quartiles}


def write_fit(
    output: Path,
    found: SeriesFit,
    options: FitOptions,
    study: Study | None,
    about: Mapping[str, Any],
) -> dict[str, Any]:
    """All of its files, or none. `about` says what was fitted. Returns the record."""
    maps = found.maps
    with staged(fit_record_path(output)) as partial:
        target = partial.with_name(output.name)
        findings = write_parameter_maps(target, maps, output.parent, study)
        for ending, write in _REGION_FILES.items() if options.roi else ():
            write(_region_path(target, ending), found.fits)
        record = {
            "format": FIT,
            "version": FIT_VERSION,
            **about,
            "settings": dataclasses.asdict(options),
            "checksums": {os.fspath(file.absolute()): checksum(file) for file in options.files()},
            "along": found.along,
            "used": dict(found.used),
            "maps": {
                name: {"file": part_path(output, name).name, "unit": unit, **_figures(maps[name])}
                for name, unit in found.fits[0][1].units.items()
            },
            "files": sorted(file.name for file in partial.parent.iterdir()),
            "notes": list(found.notes),
            "warnings": [*found.warnings, *(f"warning: {own}" for own in dict.fromkeys(findings))],
            "versions": software_versions(),
            "finished": now(),
        }
        dump_json(partial, record)
    return record


def fit_of_run(output: Path, run: Mapping[str, Any]) -> dict[str, Any]:
    """The record of the fit beside a run's output. It is empty if there is none, if one of its
    files is lost, or if it is of an earlier image of that name."""
    try:
        record = read_versioned(fit_record_path(output), {FIT: FIT_VERSION})
        is_whole = all(output.with_name(name).exists() for name in record["files"])
        is_whole &= record["series_finished"] == run.get("finished")
        return record if is_whole and record["maps"] and "warnings" in record else {}
    except (InputError, KeyError, TypeError, ValueError):
        return {}


def lines_about_maps(record: Mapping[str, Any]) -> list[str]:
    """What each map holds."""
    lines = []
    for name, own in record["maps"].items():
        line = f"{own['file']}: {name} in {own['fitted']} of {own['voxels']} voxels"
        if own["quartiles"]:
            low, median, high = own["quartiles"]
            unit = f" {own['unit']}" * bool(own["unit"])
            line += f", median {median:.4g}{unit} (quartiles {low:.4g} and {high:.4g})"
        lines.append(line)
    return lines
