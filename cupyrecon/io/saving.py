"""Writing images in the format that a file name asks for."""

import functools
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.api.multiband import one_for_each_slice
from cupyrecon.api.run import COEFFICIENTS, SET_PREFIX, Result, held_image, image_shape
from cupyrecon.atomic import dump_json, require_writable, staged
from cupyrecon.backend.foreign import adopt
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.parameter_maps import maps_of_result
from cupyrecon.io.writers import bids
from cupyrecon.io.writers.cfl import write_bart
from cupyrecon.io.writers.dicom import Study, write_dicom
from cupyrecon.io.writers.gating_plot import write_gating_plot
from cupyrecon.io.writers.ismrmrd import write_ismrmrd
from cupyrecon.io.writers.map_plot import write_map_plot
from cupyrecon.io.writers.matlab import write_mat
from cupyrecon.io.writers.motion_plot import write_motion_plot
from cupyrecon.io.writers.nifti import write_nifti
from cupyrecon.io.writers.npy import write_npy, write_npz
from cupyrecon.io.writers.preview import write_gif, write_png
from cupyrecon.io.writers.series import Frames, Series
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.options import AUTO, is_learnt
from cupyrecon.mri.placement import Placement

log = logging.getLogger("cupyrecon")

OUTPUT_FORMATS = ("nii.gz", "nii", "dcm", "h5", "mrd", "mat", "npy", "npz", "cfl", "gif", "png")
_PICTURES = ("gif", "png")


def output_format(path: Path) -> str:
    for name in OUTPUT_FORMATS:
        if path.name.lower().endswith(f".{name}"):
            return name
    raise InputError(
        f"cannot tell the format of {path}. End its name in .{', .'.join(OUTPUT_FORMATS)}"
    )


def record_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.json")


def gating_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.gating.png")


def motion_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.motion.png")


def fit_record_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.fit.json")


def page_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.html")


def basis_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.basis.npy")


def field_map_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.field_map.npy")


def stem_of(output: Path) -> str:
    """Its name without the format's ending, which may have two dots."""
    return output.name[: -len(output_format(output)) - 1]


def part_path(output: Path, part: str) -> Path:
    stem = stem_of(output)
    return output.with_name(f"{stem}_{part}{output.name.removeprefix(stem)}")


def files_of(output: Path, parts: Iterable[str] = (), *, with_image: bool = True) -> list[Path]:
    """What is written for `output` and for the named `parts` of its image."""
    paths = [output] * with_image + [part_path(output, part) for part in parts]
    return paths + [path.with_suffix(".hdr") for path in paths if output_format(output) == "cfl"]


def require_outputs(paths: Iterable[Path], inputs: Sequence[Path] = (), *, overwrite: bool) -> None:
    """Refuse outputs that cannot be written, or whose writing would destroy something else."""
    for path in paths:
        require_writable(path, overwrite=True)
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise InputError(f"{path} is an input, and is never replaced. Choose another name")
        require_writable(path, overwrite=overwrite)
        is_dicom = path.suffix.lower() == ".dcm"
        if path.is_dir() and not (
            is_dicom and all(f.suffix == ".dcm" and f.is_file() for f in path.iterdir())
        ):
            raise InputError(f"{path} is a folder that holds other things. Choose another name")


_PLAIN_WRITERS: dict[str, Callable[[Path, Series], None]] = {
    "h5": write_ismrmrd,
    "mrd": write_ismrmrd,
    "mat": write_mat,
    "npy": write_npy,
    "npz": write_npz,
    "cfl": write_bart,
    "gif": write_gif,
    "png": write_png,
}


def _with_sidecar(path: Path, series: Series, folder: Path) -> list[str]:
    name = f"{stem_of(path)}.json"
    if not bids.may_replace(folder / name):
        return [f"no BIDS sidecar is written, because {name} exists and cupyrecon did not write it"]
    dump_json(path.with_name(name), bids.sidecar_of(series))
    return []


def study_for(path: Path, *, patient_details: bool) -> Study | None:
    return Study(patient_details) if output_format(path) == "dcm" else None


def write_series(
    path: Path, series: Series, folder: Path, study: Study | None, *, keep_phase: bool
) -> list[str]:
    """To a staged `path`, which will move to `folder`. Returns what the file could not hold."""
    kind = output_format(path)
    if study:
        write_dicom(path, series, study, keep_phase=keep_phase)
    elif kind in ("nii", "nii.gz"):
        findings = write_nifti(path, series, keep_phase=keep_phase)
        return findings + _with_sidecar(path, series, folder)
    elif kind in _PICTURES and series.quantity:
        write_map_plot(path, series)
    else:
        _PLAIN_WRITERS[kind](path, series)
    if keep_phase and kind in _PICTURES:
        return [f"--keep-phase has no effect: a .{kind} picture shows magnitudes only"]
    return []


def _field_maps(results: Sequence[Result]) -> HostArray:
    """As --field-map reads them: one for each slice, and zeros where none was found."""
    fields = {
        result.placement.index.get("slice", 0): result.field_map
        for result in results
        if result.field_map is not None  # an empty echo has none
    }
    slices = 1 + max(result.placement.index.get("slice", 0) for result in results)
    zeros = np.zeros(image_shape(results[0])[1], np.float32)
    maps = np.array([fields.get(number, zeros) for number in range(slices)])
    return maps if slices > 1 else maps[0]


def _write_beside_record(path: Path, results: Sequence[Result], record: Mapping[str, Any]) -> None:
    if results[0].gating:
        write_gating_plot(gating_path(path), [result.placement for result in results])
    if results[0].placement.registration:
        write_motion_plot(motion_path(path), [result.placement for result in results])
    if is_learnt(record["settings"]["basis"] or ""):  # the coefficients mean nothing without it
        bases = np.array([result.basis for result in results])
        np.save(basis_path(path), bases if len(bases) > 1 else bases[0])
    if record["settings"].get("field_map") == AUTO:
        np.save(field_map_path(path), _field_maps(results))


def _write(
    path: Path,
    images: Mapping[str | None, Callable[[], Series]],
    record: Mapping[str, Any] | None,
    results: Sequence[Result],
    *,
    keep_phase: bool,
    study: Study | None,
) -> None:
    """The image, each of its named parts, and the record with what goes beside it; or none."""
    findings = []
    with staged(path) as partial:
        for part, make in images.items():
            target, series = partial if part is None else part_path(partial, part), make()
            findings += write_series(target, series, path.parent, study, keep_phase=keep_phase)
        warnings = [f"warning: {finding}" for finding in dict.fromkeys(findings)]
        if record is not None:
            _write_beside_record(partial, results, record)
            dump_json(record_path(partial), {**record, "warnings": record["warnings"] + warnings})
    for line in warnings:
        log.warning("%s", line)


def _written_parts(result: Result) -> list[str]:
    """Which files are written must not hang on how many sets of maps a scan turns out to need."""
    return [name for name in result.parts if not name.startswith(SET_PREFIX)]


def write_results(
    path: Path,
    results: Sequence[Result],
    record: Mapping[str, Any] | None,
    *,
    keep_phase: bool,
    study: Study | None,
) -> None:
    parts = (None, *_written_parts(results[0]))
    images = {part: functools.partial(series_of, results, part) for part in parts}
    _write(path, images, record, results, keep_phase=keep_phase, study=study)


def _placed(result: Result, part: str | None) -> tuple[Frames, Placement]:
    image, placement = held_image(result) if part is None else result.parts[part], result.placement
    if part == COEFFICIENTS:
        placement = replace(placement, frame_axis="coefficient", second_time=None).without_times()
    return image if isinstance(image, Expansion) else on_host(adopt(image, "the image")), placement


def series_of(results: Sequence[Result], part: str | None = None) -> Series:
    return Series.of([_placed(result, part) for result in results])


def write_parameter_maps(
    staged_path: Path, maps: Mapping[str, Series], folder: Path, study: Study | None
) -> list[str]:
    """Each under the output's name, with its own added. See `write_series`."""
    return [
        finding
        for name, series in maps.items()
        for finding in write_series(
            part_path(staged_path, name), series, folder, study, keep_phase=False
        )
    ]


def save(
    path: str | os.PathLike[str],
    images: Any,
    *,
    overwrite: bool = False,
    keep_phase: bool = False,
    patient_details: bool = False,
) -> None:
    """Write images to a file. It appears whole or not at all.

    path: its ending gives the format: .nii.gz, .nii, .dcm (a folder of DICOM files), .h5 or .mrd
        (ISMRMRD), .mat, .npy, .npz, .cfl, .gif or .png. NIfTI also gets a BIDS sidecar.
    images: a `Result`; a list of them, for the slices, echoes and sets of one scan; or an array,
        (frames, *grid). A `FitResult` is written as NAME_T1, NAME_T1_sd, NAME_misfit and so on.
    overwrite: replace the file if it exists.
    keep_phase: write complex values to NIfTI, and a series of phases to DICOM. They otherwise hold
        magnitudes.
    patient_details: copy the patient's details from the raw file. Only DICOM takes them.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> cr.save("series.npy", np.ones((8, 32, 32), np.complex64))
    >>> np.load("series.npy").shape
    (8, 32, 32)
    """
    from cupyrecon.api.fit import FitResult  # here, so that a run with no fit is spared its import

    target, results = Path(path), [images] if isinstance(images, Result) else images
    study = study_for(target, patient_details=patient_details)
    if isinstance(images, FitResult):
        maps = maps_of_result(images)
        require_outputs(files_of(target, maps, with_image=False), overwrite=overwrite)
        with staged(target) as partial:
            write_parameter_maps(partial, maps, target.parent, study)
        return
    if (
        isinstance(results, list | tuple)
        and results
        and all(isinstance(r, Result) for r in results)
    ):
        results = one_for_each_slice(results)
        require_outputs(files_of(target, _written_parts(results[0])), overwrite=overwrite)
        write_results(target, results, None, keep_phase=keep_phase, study=study)
        return
    require_outputs(files_of(target), overwrite=overwrite)
    array = on_host(adopt(images, "the image"))
    series = Series.of([(array[None] if array.ndim == 2 else array, Placement())])
    _write(target, {None: lambda: series}, None, (), keep_phase=keep_phase, study=study)
