"""A signal model, fitted to every voxel of a series."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.errors import InputError
from cupyrecon.fitting.concentration import Conversion
from cupyrecon.fitting.curves import Curves
from cupyrecon.fitting.estimates import Estimates, estimates_of, joined
from cupyrecon.fitting.fitter import best_fit
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.magnitudes import above_floor, with_signs
from cupyrecon.fitting.maps import (
    CurveFit,
    Estimator,
    Maps,
    mean_curve,
    mean_in_phase,
    mean_of_known,
)
from cupyrecon.fitting.model import SignalModel
from cupyrecon.fitting.samples import basis_of, brightest, doubts_about, finite_median
from cupyrecon.fitting.verdicts import Criteria, maps_of
from cupyrecon.fitting.voxels import Voxels

# Phase that departs from the model harms the fit once it is this much of the signal, and the noise
# of the complex fit is so many times that of the magnitudes'. Noise alone gives a ratio of 1.
_HARMLESS_MISFIT, _PHASE_RATIO = 0.03, 2.0


@dataclass(frozen=True, kw_only=True)
class LeastSquares(Estimator):
    model: SignalModel
    inputs: Inputs
    amplitudes: int = 1  # the number of the model's curves
    # What magnitudes do to the curve: lift it at low signal, or fold it at its null.
    magnitudes: Literal["floor", "fold"] | None = None
    magnitude_model: SignalModel | None = None  # if it is another than `model`
    positive: Collection[str] = ()  # see `Criteria`
    conversion: Conversion | None = None  # of the series, before it is fitted
    needs_signal: bool = True  # otherwise a curve of zeros is an answer too
    ignores_phase: bool = False
    floor_noise: float | None = None  # if the curves are means of magnitudes: that of each
    projection: HostArray | None = None  # see `Curves`

    def __post_init__(self) -> None:
        freedom = self._freedom(is_complex=self.inputs.is_complex and not self.ignores_phase)
        if freedom < 0 or len(np.unique(self.axis)) < self.amplitudes + 1:
            self._refuse_as_too_short()

    def _refuse_as_too_short(self) -> None:
        has = f"{len(np.unique(self.axis))} different one(s)"
        if self.inputs.rank and self.inputs.rank < len(np.unique(self.axis)):
            has = f"a basis of only {self.inputs.rank} curve(s)"
        needs = self.amplitudes + len(self._model_for(is_complex=False).ranges) + self._folds()
        raise InputError(
            f"too few times: {self.inputs.model} needs at least {needs} frames that differ in their"
            f" {self.axis_name.partition(' (')[0]}, and the series has {has}"
        )

    def _model_for(self, *, is_complex: bool) -> SignalModel:
        return self.model if is_complex else self.magnitude_model or self.model

    def _folds(self) -> bool:
        is_complex = self.inputs.is_complex and not self.ignores_phase
        return self.magnitudes == "fold" and self._is_magnitude(is_complex=is_complex)

    def _freedom(self, *, is_complex: bool) -> int:
        parameters = len(self._model_for(is_complex=is_complex).ranges)
        freedom = (1 + is_complex) * (self.inputs.samples - self.amplitudes) - parameters
        # With no frame to spare, magnitudes fit exactly whatever their signs.
        is_ambiguous = self.inputs.frames == self.amplitudes + parameters and self._folds()
        return -1 if is_ambiguous and not is_complex else freedom

    def _estimates(
        self, y: Array, known: Mapping[str, Array], backend: Backend
    ) -> tuple[Estimates, Array]:
        """And the fitted curves."""
        is_complex, times = y.dtype.kind == "c", backend.to_device(self.axis[:, None], np.float64)
        curves = Curves(self._model_for(is_complex=is_complex), times, backend)
        if self.conversion:
            return self._of_concentration(curves, y, known)
        if self.projection is not None:
            curves = replace(curves, projection=backend.to_device(self.projection))
        curves, y = replace(curves, known=known), curves.projected(y)
        if self._is_magnitude(is_complex=is_complex) and self.magnitudes == "fold":
            return with_signs(curves, y)
        if self._is_magnitude(is_complex=is_complex):
            noise = self.floor_noise or self.inputs.noise
            return above_floor(curves, y, self._freedom(is_complex=False), noise)
        fit = best_fit(curves, y)
        return estimates_of(curves, y, fit), y - fit.residual

    def _of_concentration(
        self, curves: Curves, signal: Array, known: Mapping[str, Array]
    ) -> tuple[Estimates, Array]:
        assert self.conversion is not None
        converted = self.conversion(curves.xp, signal, known)
        y = converted.values
        fit = best_fit(curves, y)
        in_signal = replace(
            estimates_of(curves, y, fit, converted.variance),
            cost=fit.cost / (converted.by_signal**2).mean(axis=0),
            energy=(signal**2).sum(axis=0),
        )
        return in_signal, y - fit.residual

    def _is_magnitude(self, *, is_complex: bool) -> bool:
        has_signs = is_complex or (self.inputs.is_signed and not self.ignores_phase)
        return self.magnitudes is not None and not has_signs

    def _all_estimates(self, voxels: Voxels, backend: Backend) -> Estimates:
        def on_host(y: Array, known: Mapping[str, Array]) -> Estimates:
            return self._estimates(y, known, backend)[0].mapped(backend.to_host)

        return joined(voxels.in_chunks(on_host, backend))

    def _finished(self, estimates: Estimates, *, is_complex: bool) -> Maps:
        parameters = len(self._model_for(is_complex=is_complex).ranges)
        criteria = Criteria(
            max(0, self._freedom(is_complex=is_complex)),
            self.inputs.samples,
            unknowns=self.needs_signal * (parameters + 1 + is_complex),
            is_magnitude=self._is_magnitude(is_complex=is_complex) or bool(self.conversion),
            has_floor=self.magnitudes == "floor",
            drops_faint=(self.needs_signal or bool(self.conversion)) and not self.inputs.is_masked,
            positive=self.positive,
        )
        return maps_of(estimates, criteria, self.inputs.noise)

    def _maps(self, voxels: Voxels, backend: Backend) -> Maps:
        return self._finished(self._all_estimates(voxels, backend), is_complex=voxels.is_complex)

    def maps(self, voxels: Voxels, backend: Backend) -> Maps:
        if not self.ignores_phase:
            return self._maps(voxels, backend)
        found = self._maps(voxels.without_phase(), backend)
        if set(self.units) <= set(found.values):
            return found
        of_phase = self._maps(voxels, backend)  # such as B0
        values, deviations = dict(of_phase.values), dict(of_phase.deviations)
        return replace(
            found,
            values=values | dict(found.values),
            deviations=deviations | dict(found.deviations),
        )

    def _phase_misleads(self, sample: Voxels, backend: Backend) -> bool:
        own = self._all_estimates(sample, backend)
        if not finite_median(own.misfit) > _HARMLESS_MISFIT:
            return False
        try:
            blind = replace(self, ignores_phase=True, projection=None)
        except InputError:  # too few frames to do without it
            return False
        costs = blind._all_estimates(sample.without_phase(), backend).cost
        variance = finite_median(own.cost) / max(1, self._freedom(is_complex=True))
        if not (freedom := blind._freedom(is_complex=False)):
            return finite_median(own.misfit) > 3 * _HARMLESS_MISFIT
        return bool(variance > _PHASE_RATIO**2 * finite_median(costs) / freedom)

    def adapted(self, voxels: Voxels, backend: Backend) -> "LeastSquares":
        if not voxels.is_complex or self.ignores_phase:
            return self
        sample = brightest(voxels, backend)
        own, rank = self, self.inputs.rank
        if rank:  # a series that was made from a basis is compared with the model's part in it
            own = replace(self, projection=basis_of(sample, rank, backend))
        if self.inputs.use_phase or not self.magnitudes or not own._phase_misleads(sample, backend):
            return own
        finding = (
            "the phase changes from frame to frame in a way that the model does not have, so"
            f" {', '.join(self._model_for(is_complex=False).units)} is fitted to the magnitudes."
            " --use-phase fits the complex values all the same"
        )
        return replace(self, ignores_phase=True, warnings=(*self.warnings, finding))

    def doubts(self, voxels: Voxels, maps: Maps, backend: Backend) -> list[str]:
        found = super().doubts(voxels, maps, backend)
        return found or (doubts_about(maps, voxels, backend) if self.needs_signal else [])

    def fit_of_curve(
        self, curve: HostArray, known: Mapping[str, HostArray], backend: Backend
    ) -> CurveFit:
        one = Voxels.of(curve[:, None], known)
        ((estimates, fitted),) = one.in_chunks(
            lambda y, own: self._estimates(y, own, backend), backend
        )
        maps = self._finished(estimates.mapped(backend.to_host), is_complex=one.is_complex)
        fitted = backend.to_host(fitted)[:, 0]
        return CurveFit(
            curve, fitted if self.projection is None else fitted @ self.projection.conj(), maps
        )

    def mean_fit(self, region: Voxels, noise: float, backend: Backend) -> CurveFit:
        # Voxels of different frequencies cannot be brought into phase.
        is_complex = region.is_complex and not (self.ignores_phase or self.magnitude_model)
        region = region if is_complex else region.without_phase()
        known, conversion = mean_of_known(region), self.conversion

        def measured(y: Array, own: Mapping[str, Array]) -> HostArray:
            return backend.to_host(conversion(backend.xp, y, own).values if conversion else y)

        curves = np.concatenate(region.in_chunks(measured, backend), axis=1)
        plain = replace(
            self,
            inputs=replace(self.inputs, noise=None),  # a mean has less than a voxel
            conversion=None,
            projection=self.projection if is_complex else None,
            floor_noise=noise if noise > 0 else None,
        )
        if not is_complex:
            return plain.fit_of_curve(mean_curve(curves), {} if conversion else known, backend)
        found = plain.fit_of_curve(mean_in_phase(curves), known, backend)
        return replace(found, curve=np.abs(found.curve), fitted=np.abs(found.fitted))


def relaxation(
    model: SignalModel, inputs: Inputs, axis: HostArray, axis_name: str, **more: Any
) -> LeastSquares:
    """For a model whose times, in seconds, are positive; and whose magnitudes have a floor."""
    return LeastSquares(
        model=model,
        inputs=inputs,
        positive=[name for name, unit in model.units.items() if unit == "s"],
        ignores_phase=inputs.is_complex and inputs.use_phase is False,
        units=model.units,
        axis=axis,
        axis_name=axis_name,
        **{"magnitudes": "floor", **more},
    )
