"""`register`: any series of images, held in one position."""

import warnings

import numpy as np

from cupyrecon.api.memory import registration_bytes, within_memory
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, like, stream_of, warn_of_lost_gradients
from cupyrecon.backend.location import device_of
from cupyrecon.backend.terms import Array, Kind
from cupyrecon.errors import InputError
from cupyrecon.motion.fields import interpolated, warped
from cupyrecon.motion.registration import Registration
from cupyrecon.toolbox.operands import backend_for

_WORKING_TYPES = {"d": "d", "g": "d", "F": "F", "D": "D", "G": "D"}


def _working_type(values: Array) -> str:
    return _WORKING_TYPES.get(values.dtype.char, "f")


def _checked(series: Kind) -> Array:
    values = adopt(series, "the series")
    if values.ndim not in (3, 4) or not values.size:
        raise InputError(
            "the series must be (frames, *grid), with a grid of two or three axes; it has shape"
            f" {values.shape}"
        )
    return values


def _registered(values: Array, backend: Backend) -> tuple[Array, Array, list[str]]:
    xp = backend.xp
    series = backend.to_device(values, _working_type(values))
    magnitudes = xp.abs(series)
    if not np.isfinite(peak := float(backend.to_host(magnitudes.max()))):
        raise InputError("the series holds NaN or infinity. Replace them, as with zeros")
    magnitudes /= peak or 1
    registration = Registration.of(magnitudes, backend)
    field = backend.to_device(registration.field)
    registered = warped(series, field, backend, sinc=True) if registration.moves else series.copy()
    if series.dtype.kind == "f" and backend.to_host(series.min()) >= 0:
        xp.maximum(registered, 0, out=registered)  # a sinc rings, and magnitudes are not negative
    return registered, interpolated(field, series.shape[1:], backend), registration.findings


def register(series: Kind, *, backend: str | Backend = "auto") -> tuple[Kind, Kind]:
    """Take the breath out of a series, so that a fixed region reads the same tissue in every frame.

        registered[t](r) = series[t](r + motion[t](r))

    The field is smooth, and is found from the magnitudes. It follows a breath or a shift of the
    patient, and leaves a heartbeat and changes of contrast as they are. Every frame goes to the
    position in which the body rests longest, which is end-expiration; or, if there is none, to that
    of the first frame. Each is resampled once, by a windowed sinc.

    series: real or complex, (frames, *grid), with a grid of two or three axes.
    backend: as in `reconstruct`, but "auto" computes where the series lies.

    Returns the registered series, and the motion in pixels, (frames, ndim, *grid). Both are the
    series' kind of array, on its device, and carry no gradient. Integers come back as float32.
    There is a warning if the field folds, or leaves much unexplained.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> y, x = np.ogrid[:48, :48]
    >>> depths = [0, 0, 1, 3, 1, 0, 0, 0]  # in pixels
    >>> series = np.array([np.hypot(y - 22 - d, x - 24) < 12 for d in depths], np.float32)
    >>> registered, motion = cr.register(series)
    >>> motion[:, 0, 22, 24].round().astype(int).tolist()
    [0, 0, 1, 3, 1, 0, 0, 0]
    """
    warn_of_lost_gradients({"the series": series}, "registration is not differentiated")
    selected = backend_for(backend, device_of(series), "the series")
    with stream_of(series):
        values = _checked(series)
        needed = registration_bytes(values.shape, _working_type(values), whole_field=True)
        registered, motion, findings = within_memory(
            selected, needed, lambda active: _registered(values, active)
        )
        for finding in findings:
            warnings.warn(finding, stacklevel=2)
        return like(registered, series), like(motion, series)
