"""A denoiser in the place of a penalty's shrinkage (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cupyrecon.backend.foreign import adopt, like
from cupyrecon.backend.location import device_of, on_host
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array
from cupyrecon.errors import InputError, RunError
from cupyrecon.operators.base import LeastSquares
from cupyrecon.penalties.base import Penalty


@dataclass(frozen=True)
class Denoiser(Penalty):
    """`weight` is the deviation σ that it is told of, at a unit step.

    A proximal step of length t denoises at σ √t, which is how a threshold grows for p = 0. The
    penalty's value is unknown, and counts as 0.
    """

    denoise: Callable[[Any, float], Any]
    problem: LeastSquares

    def shrink(self, field: Array, threshold: float, iteration: int) -> Tally:
        problem, (frames, rows, *rest) = self.problem, self.problem.shape
        by_set = field.reshape(frames, problem.sets, rows // problem.sets, *rest)
        for series in by_set.swapaxes(0, 1):
            noisy = (series.real if problem.real else series).copy()
            returned = self.denoise(like(noisy, problem.original), threshold)
            series[...] = self._checked(returned, noisy)
        return Tally()

    def _checked(self, returned: Any, noisy: Array) -> Array:
        backend = self.backend
        if returned is None:
            raise InputError("the denoiser returned None. It must return the denoised series")
        denoised = adopt(returned, "what the denoiser returned")
        if denoised.shape != noisy.shape:
            raise InputError(
                f"the denoiser took shape {noisy.shape}, but returned {denoised.shape}"
            )
        if noisy.dtype.kind == "c" and denoised.dtype.kind != "c":
            raise InputError(
                f"the denoiser took a complex series, but returned {denoised.dtype}, so the phase"
                " is lost. Denoise the real and imaginary parts; or if the image is real, add 0j"
            )
        on_device = device_of(denoised) == backend.device
        denoised = backend.to_device(denoised if on_device else on_host(denoised), noisy.dtype)
        if not backend.to_host(backend.xp.isfinite(denoised).all()):
            raise RunError("the denoiser returned NaN or infinity")
        return denoised
