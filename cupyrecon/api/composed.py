"""`solve` for operators that were built from parts."""

import logging
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.api.encoded import UnknownExport, encoded_part
from cupyrecon.api.memory import run_bytes, within_memory
from cupyrecon.api.run import Result, Watch, changed, checked_initial, run_method
from cupyrecon.api.scans import calibrated
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import like
from cupyrecon.backend.terms import Array, LinearMap, Shape
from cupyrecon.calibration.error import with_total_error
from cupyrecon.checks import check
from cupyrecon.checks.evidence import Evidence
from cupyrecon.errors import InputError
from cupyrecon.methods import Method
from cupyrecon.mri.problem import pose
from cupyrecon.operators.base import FrameAxes, LeastSquares
from cupyrecon.operators.general import GeneralOperator
from cupyrecon.quality.misfit import Fit
from cupyrecon.toolbox.composition import Composable, Product, Scaled, product
from cupyrecon.toolbox.encoding import Encoding

log = logging.getLogger("cupyrecon")


class Composed(GeneralOperator):
    """A caller's combination, on series of `shape`. Its input has `outer` axes, of slices and sets,
    before its frames. In the series those are joined along the grid's first axis."""

    def __init__(
        self, shape: Shape, whole: Composable, backend: Backend, dtype: DTypeLike, outer: int = 0
    ) -> None:
        super().__init__(shape, backend, dtype)
        self.whole, self._sets = whole, math.prod(whole.input_shape[:outer])

    def as_input(self, x: Array) -> Array:
        return x.reshape(len(x), self._sets, -1).swapaxes(0, 1).reshape(self.whole.input_shape)

    def as_series(self, values: Array) -> Array:
        by_frame = values.reshape(self._sets, self.shape[0], -1).swapaxes(0, 1)
        return self.backend.to_device(by_frame, self.dtype).reshape(self.shape)

    def _in_own_precision(self, x: Array) -> Array:
        return self.backend.to_device(x, self.whole.dtype or self.dtype)

    def forward(self, x: Array) -> Array:
        values = self.whole(self._in_own_precision(self.as_input(x)))
        return self.backend.scaled(values, self.gain, self.dtype)

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        data = self._in_own_precision(data * (gain * self.gain)).reshape(self.whole.output_shape)
        return self.as_series(self.whole.adjoint(data))

    def plan_normal(self) -> LinearMap:
        def apply(x: Array, out: Array) -> None:
            # The gain goes in twice, as its square may be beyond single precision.
            values = self.whole.normal(self._in_own_precision(self.as_input(x) * self.gain))
            self.backend.multiply(self.gain, self.as_series(values), out=out)

        return apply


def _scans_unknown(inner: Composed, export: UnknownExport, z: Array) -> Array:
    return export.unknown_of(inner.forward(z) * export.posed.problem.scale)


def _behind(inner: Composed, export: UnknownExport) -> LeastSquares:
    """The scan's problem in z, where its image is `inner` applied to z."""
    posed, backend = export.posed, inner.backend
    problem = posed.problem

    def pulled_back(slope: Array) -> Array:
        return inner.adjoint(export.as_encoded(posed.from_sets_adjoint(slope)), problem.scale)

    def normal(z: Array, out: Array) -> None:
        x = _scans_unknown(inner, export, z)
        seen = backend.xp.empty_like(x)
        problem.normal(x, seen)
        out[...] = pulled_back(seen)

    def pooled(still: Array, out: Array) -> None:
        z = backend.to_device(backend.xp.broadcast_to(still, inner.shape)).copy()
        normal(z, z)
        out[...] = backend.mean_frame(z)

    is_alike = inner.shape == problem.shape
    return replace(
        problem,
        normal=normal,
        target=pulled_back(problem.target),
        norm=inner.norm(normal),
        spectrum=None,
        scale=problem.scale * inner.gain,
        frames=problem.frames if is_alike else FrameAxes(),
        plan_pooled=(lambda: pooled) if problem.plan_pooled and is_alike else None,
        sets=problem.sets if is_alike else 1,
    )


@dataclass(frozen=True)
class EncodedProduct:
    """encoding @ rest. It is solved as the encoding's own scan is, with `rest` in front of that."""

    encoding: Encoding
    rest: Composable

    @classmethod
    def of(cls, operator: Composable) -> "EncodedProduct | None":
        """None unless an `Encoding` is the last to be applied."""
        if isinstance(operator, Scaled):
            found = cls.of(operator.of)
            return found and replace(found, rest=operator.around(found.rest))
        if isinstance(operator, Encoding):
            return cls(operator, _Identity(operator.input_shape))
        if isinstance(operator, Product) and isinstance(operator.factors[0], Encoding):
            return cls(operator.factors[0], product(operator.factors[1:]))
        return None

    def _bound(self, grid: Shape, backend: Backend, dtype: np.dtype[Any]) -> Composed:
        """`rest`, with a gain that makes it about keep an image's size."""
        shape, image = self.rest.input_shape, self.encoding.image_shape
        outer = len(image) - 1 - len(grid) if len(shape) == len(image) else 0
        if not 2 <= len(shape) - outer <= 4:
            raise InputError(f"the unknown must be (frames, *grid), not of shape {shape}")
        frames, rows, *others = shape[outer:]
        series = (frames, math.prod(shape[:outer]) * rows, *others)
        bound = Composed(series, self.rest, backend, dtype, outer)
        response = bound.forward(bound.probe())
        peak = float(backend.to_host(backend.xp.abs(response).max()))
        if not math.isfinite(peak) or peak == 0:
            raise InputError(f"the operator gives {'NaN or infinity' if peak else 'only zeros'}")
        energy = float(backend.to_host(backend.inner(response / peak, response / peak)))
        bound.gain = math.sqrt(math.prod(series) / energy) / peak
        return bound

    def solve(
        self,
        data: Any,
        method: Method,
        backend: str | Backend,
        dtype: np.dtype[Any],
        watch: Watch,
        initial: Any,
    ) -> Result:
        began, (part, selected) = time.perf_counter(), encoded_part(self.encoding, data, backend)
        scan = calibrated(part.scan, method, selected, dtype)

        def job(active: Backend) -> Result:
            posed = pose(scan, active, dtype)
            posed = with_total_error(scan, posed) if method.noise is None else posed
            layout = (scan.placement, len(scan.kspace), data, self.encoding.image_shape)
            inner, outer = self._bound(scan.grid, active, dtype), UnknownExport(posed, *layout)
            problem = replace(_behind(inner, outer), original=data)
            if initial is not None:
                start = checked_initial(initial, self.rest.input_shape, active) / problem.scale
                problem = replace(problem, start=inner.as_series(start))

            def export(z: Array) -> Array:
                return like(inner.as_input(z * problem.scale), data)

            result, fit = run_method(problem, method, export, watch, began)
            scan_fit = Fit.of(posed.problem, _scans_unknown(inner, outer, fit.x))
            evidence = Evidence(scan, posed, scan_fit, part.given.sens is not None)
            warnings = check(evidence, result.warnings)
            return changed(result, quality=evidence.quality(outer.time_shape), warnings=warnings)

        result = within_memory(selected, run_bytes(scan, method, dtype, selected), job)
        for line in result.warnings:
            log.warning("%s", line)
        return result


class _Identity(Composable):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, shape, None, is_real=True)

    def __call__(self, x: Any) -> Any:
        return x

    def adjoint(self, y: Any) -> Any:
        return y
