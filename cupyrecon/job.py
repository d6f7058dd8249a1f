"""One scan, from its file to its output: what `recon`, `batch` and `serve` all run."""

import dataclasses
import functools
import os
import re
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cupyrecon.api.evened import with_even_intensity
from cupyrecon.api.long_runs import goes_in_blocks, solved_in_blocks
from cupyrecon.api.memory import most_registration_bytes, within_memory
from cupyrecon.api.mri import reconstruct_prepared
from cupyrecon.api.multiband import one_for_each_slice
from cupyrecon.api.registered import with_registered
from cupyrecon.api.run import (
    COEFFICIENTS,
    REGISTERED,
    SET_PREFIX,
    Progress,
    Result,
    Watch,
    changed,
)
from cupyrecon.api.scans import PreparedPart
from cupyrecon.api.tuning import tune
from cupyrecon.backend import BACKEND, PRECISION, complex_dtype, select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.compat.runs import as_in, earlier_run, edition_of
from cupyrecon.errors import InputError
from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.input_files import input_files
from cupyrecon.io.options import FILE_OPTIONS, LoadOptions, is_keyword
from cupyrecon.io.readers.formats import split_reference
from cupyrecon.io.records import about_series, make_record, read_params
from cupyrecon.io.saving import (
    basis_path,
    field_map_path,
    files_of,
    gating_path,
    motion_path,
    part_path,
    record_path,
    series_of,
    study_for,
    write_results,
)
from cupyrecon.io.writers.dicom import Study
from cupyrecon.methods import METHODS, NLRCS, LPlusS, Method, PlugAndPlay, as_method
from cupyrecon.mri.blocks import in_memory
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.scan import Scan
from cupyrecon.mri.unread import UnreadFrames
from cupyrecon.overlap import ReadAhead
from cupyrecon.parameters import SWITCH, TEXT, Parameters, parameter, require_known

if TYPE_CHECKING:
    from cupyrecon.mapping.fits import SeriesFit

METHOD_FIELDS = {
    own.name: own for kind in reversed(METHODS.values()) for own in kind.described_fields()
}


@dataclass(frozen=True, kw_only=True)
class RunOptions(Parameters):
    method: str | None = parameter(None, TEXT, f"one of {', '.join(METHODS)}; the first by default")
    params: str | None = parameter(None, TEXT, "a parameter file, or the record of an earlier run")
    tune: bool = parameter(
        False, SWITCH, "choose weights, exponents and blocks from the scan itself"
    )
    probe: bool = parameter(
        False, SWITCH, "solve again with small lesions added, and say how much of them survives"
    )
    register: bool = parameter(
        False, SWITCH, "also write NAME_registered, with the breath taken out of every frame"
    )
    backend: str = parameter("auto", BACKEND, f"where to compute: {BACKEND.expects}")
    precision: str = parameter("single", PRECISION, "complex64 or complex128")
    even_intensity: bool = parameter(False, SWITCH, "take out the coils' shading")
    keep_phase: bool = parameter(
        False, SWITCH, "write complex values to NIfTI, and a series of phases to DICOM"
    )
    patient_details: bool = parameter(False, SWITCH, "copy the patient's details into DICOM output")


OPTION_NAMES = (*LoadOptions.names(), *RunOptions.names(), *FitOptions.names(), *METHOD_FIELDS)
_NOT_SHAPING = (
    *("params", "probe", "register", "even_intensity", "backend", "keep_phase", "patient_details"),
    *FitOptions.names(),
)


def parts_in_turn(
    scan: Scan, numbers: Sequence[int], backend: Backend
) -> Generator[tuple[int, PreparedPart, Callable[[Progress], None]], None, None]:
    """Each of those parts, with the callback for its solve. That begins to prepare the next part,
    unless the solve has every core."""
    with ReadAhead(
        lambda turn: PreparedPart.of(scan[numbers[turn]], backend), len(numbers)
    ) as parts:

        def begin(turn: int, at: Progress) -> None:
            if backend.name == "cuda":
                parts.begin(turn)

        for turn, number in enumerate(numbers):
            yield number, parts.take(turn), functools.partial(begin, turn + 1)


@dataclass(frozen=True)
class Written:
    """A scan's image, as it has been written."""

    output: Path
    results: list[Result]
    record: Mapping[str, Any]
    study: Study | None  # which its maps join


@dataclass(frozen=True)
class Settings:
    reading: LoadOptions
    running: RunOptions
    method: Method
    fitting: FitOptions = field(default_factory=FitOptions)

    @classmethod
    def of(cls, options: Mapping[str, Any], base: "Settings | None" = None) -> "Settings":
        """From the options of `recon`. They win over a parameter file, and over those of `base`."""
        require_known(options, OPTION_NAMES, "there is no option")
        options = {
            name: os.fspath(v) if isinstance(v, os.PathLike) else v for name, v in options.items()
        }

        def among(names: Any) -> dict[str, Any]:
            return {name: value for name, value in options.items() if name in names}

        running = dataclasses.replace(
            base.running if base else RunOptions(), **among(RunOptions.names())
        )
        params = read_params(Path(running.params)) if running.params else {}
        if base and as_method({"method": running.method}).name == base.method.name:
            params = base.method.as_params()
        if isinstance(given := options.get("method"), PlugAndPlay):
            raise InputError("a batch cannot record a denoiser. Call reconstruct for each scan")
        if isinstance(given, Method):
            params = params | given.as_params()
            running = dataclasses.replace(running, method=given.name)
        if "precision" in params and "precision" not in options:
            running = dataclasses.replace(running, precision=params["precision"])
        params |= {"method": running.method} if running.method else {}
        reading, fields = among(LoadOptions.names()), among(METHOD_FIELDS)
        # One name serves two options: the patches in a group of NLRCS, and an ISMRMRD group.
        is_count = re.fullmatch(r"[-+.\d\s]+", str(options.get("group")))
        (reading if is_count and as_method(params).name == NLRCS.name else fields).pop(
            "group", None
        )
        reading = (vars(base.reading) if base else edition_of(params)) | reading
        fitting = among(FitOptions.names())
        if base and fitting.get("fit", base.fitting.fit) == base.fitting.fit:
            fitting = vars(base.fitting) | fitting
        return cls(
            LoadOptions(**reading), running, as_method(params | fields), FitOptions(**fitting)
        )

    @classmethod
    def from_dict(cls, listed: Mapping[str, Any]) -> "Settings":
        """The inverse of `as_dict`, to repeat a run. What `params` or `tune` gave is listed."""
        require_known(listed, (*OPTION_NAMES, "file_group", "transform"), "there is no option")
        reading = {name: listed[name] for name in LoadOptions.names() if name in listed}
        running = {name: listed[name] for name in RunOptions.names() if name in listed}
        fields = {name: listed[name] for name in ("method", *METHOD_FIELDS) if name in listed}
        method = as_method(fields)
        running |= {"method": method.name, "params": None, "tune": False}
        # The recorded backend may not be on this machine, and patients are named only on request.
        running |= {"backend": "auto", "patient_details": False}
        reading["group"] = listed.get("file_group")
        fitting = {name: listed[name] for name in FitOptions.names() if name in listed}
        return cls(LoadOptions(**reading), RunOptions(**running), method, FitOptions(**fitting))

    def as_dict(self) -> dict[str, Any]:
        reading = dataclasses.asdict(self.reading)
        reading["file_group"] = reading.pop("group")
        fitting = dataclasses.asdict(self.fitting) if self.fitting.fit else {}
        return reading | dataclasses.asdict(self.running) | fitting | self.method.as_params()

    def shaping_options(self) -> dict[str, Any]:
        """Those that decide the image. Of a file it lists the variable: checksums tell the rest."""
        listed = self.as_dict()
        for name in FILE_OPTIONS:
            if (text := listed[name]) and not is_keyword(name, text):
                listed[name] = f"FILE:{split_reference(text)[1] or ''}"
        return {name: value for name, value in listed.items() if name not in _NOT_SHAPING}

    def patient_of(self, scan: Scan) -> Mapping[str, str]:
        """The details that are to be written."""
        return scan[0].placement.patient if self.running.patient_details else {}

    def input_files(self, source: Path) -> list[Path]:
        return [*input_files(source, self.reading), *self.fitting.files()]

    def possible_outputs(self, output: Path) -> list[Path]:
        if not self.fitting.fit:
            return self.outputs(output)
        # Here and below, so that a run with no fit is spared these imports.
        from cupyrecon.mapping.outputs import possible_files

        return [*self.outputs(output), *possible_files(output, self.fitting)]

    def outputs(self, output: Path) -> list[Path]:
        """Those of the reconstruction. A fit's record lists its own."""
        parts = ["low_rank", "sparse"] * isinstance(self.method, LPlusS)
        parts += [COEFFICIENTS] * bool(self.reading.basis)
        parts += [REGISTERED] * self.running.register
        beside = [gating_path(output)] * self.reading.asks_for_gating
        beside += [motion_path(output)] * self.running.register
        beside += [basis_path(output)] * bool(self.reading.learnt_curves)
        beside += [field_map_path(output)] * self.reading.estimates_field
        return [*files_of(output, parts), record_path(output), *beside]

    def tuned(self, part: ScanPart, backend: Backend) -> Method:
        if not self.running.tune:
            return self.method
        return tune(
            in_memory(part), method=self.method, backend=backend, precision=self.running.precision
        )

    def tuned_to(self, scan: Scan, backend: Backend) -> "Settings":
        """These settings with the method tuned on the middle part, if they ask for that."""
        if not self.running.tune:
            return self
        middle = scan.part_with_data(len(scan) // 2)
        return dataclasses.replace(self, method=self.tuned(middle, backend))

    def started_backend(self) -> Backend:
        """With its kernels being compiled in the background."""
        backend = select_backend(self.running.backend)
        backend.compile_ahead(complex_dtype(self.running.precision))
        return backend

    def reconstruct(
        self,
        part: PreparedPart,
        method: Method,
        backend: Backend,
        watch: Watch,
        *,
        initial: Any = None,
        keep_maps: bool = False,
    ) -> Result:
        """Results wait until all of a scan's parts are done, so what is not written is dropped."""
        method = as_in(earlier_run(watch.checkpoint), method)
        dtype, probe = complex_dtype(self.running.precision), self.running.probe

        def solve(own: PreparedPart, method: Method, start: Any, is_first: bool) -> Result:
            arguments = (own, method, backend, dtype, watch, start, own.given.kspace)
            return reconstruct_prepared(*arguments, probe=probe and is_first)

        if goes_in_blocks(part.given, method):
            watch = Watch(watch.callback, None, 0)  # a block is done sooner than it is saved
            result = solved_in_blocks(part, method, backend, dtype, initial, solve)
        elif isinstance(part.given.kspace, UnreadFrames):
            result = solve(PreparedPart.of(in_memory(part.given), backend), method, initial, True)
        else:
            result = solve(part, method, initial, True)
        parts = {name: x for name, x in result.parts.items() if not name.startswith(SET_PREFIX)}
        return changed(result, parts=parts, sens=result.sens if keep_maps else None)

    def bytes_to_register(self, scan: Scan, backend: Backend) -> int:
        """It comes last, so a scan that leaves no room for it is refused before it is solved."""
        if not self.running.register:
            return 0
        needed = most_registration_bytes(scan[0], complex_dtype(self.running.precision))
        return within_memory(backend, needed, lambda active: needed)

    def require_fit(self, scan: Scan) -> None:
        if self.fitting.fit:
            from cupyrecon.mapping.outline import require_fit_of_scan

            require_fit_of_scan(scan, self.fitting)

    def finished(self, results: list[Result], backend: Backend) -> list[Result]:
        """All of a scan's parts, evened and registered if that was asked for. Both need nothing
        but the images. Simultaneous slices come out as one result each."""
        results = one_for_each_slice(results)
        if self.running.even_intensity:  # first, as the shading does not move with the body
            results = with_even_intensity(results)
        if not self.running.register:
            return results
        return with_registered(results, backend, with_motion=False)

    def write(
        self,
        source: Path,
        output: Path,
        results: list[Result],
        seconds: float,
        warnings: Sequence[str] = (),
        **extra: Any,
    ) -> Written:
        """`warnings` are of the whole run, and `extra` are further entries of its record."""
        record = make_record(source, self.as_dict(), results, seconds) | extra
        record["series"] = about_series(series_of(results), results)
        record["warnings"] += warnings
        study = study_for(output, patient_details=self.running.patient_details)
        write_results(output, results, record, keep_phase=self.running.keep_phase, study=study)
        return Written(output, results, record, study)

    def fit(self, written: Written, backend: Backend) -> tuple["SeriesFit", dict[str, Any]]:
        """The maps and their record. The image is written first, so that it outlives a refusal."""
        from cupyrecon.mapping.fits import fit_series
        from cupyrecon.mapping.outputs import write_fit

        part, output = REGISTERED if self.running.register else None, written.output
        rank = written.record["series"]["basis_curves"]
        try:
            found = fit_series(series_of(written.results, part), self.fitting, rank, backend)
        except InputError as error:
            raise InputError(
                f"{error}. The image is written to {output}, and `cupyrecon fit` can fit it"
            ) from error
        about = {
            "series": str(part_path(output, part) if part else output),
            "series_finished": written.record["finished"],
        }
        return found, write_fit(output, found, self.fitting, written.study, about)
