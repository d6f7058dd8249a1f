"""What is known of the heartbeat and the breath beside k-space. Times are in the scan's clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError

ECG, PULSE, BELT = "ECG", "pulse", "breathing belt"


@dataclass(frozen=True)
class Waveform:
    kind: str  # ECG, PULSE or BELT
    times: HostArray
    channels: HostArray  # (channels, samples)
    triggers: HostArray  # the times of those that the scanner found in it


@dataclass(frozen=True)
class GivenSignal:
    """The user's own: one or two columns, with a row for each readout or for each of `times`."""

    columns: HostArray  # (rows, signals)
    motions: Sequence[str | None]  # what each column follows, if it is named
    times: HostArray | None = None  # in seconds from the first readout
    name: str = "the signal in gate"
    time_unit: float | None = None  # in seconds, as the file states it. `times` are converted

    @classmethod
    def of(cls, values: HostArray, name: str = name) -> "GivenSignal":
        columns = np.atleast_1d(values.squeeze())
        columns = columns[:, None] if columns.ndim == 1 else columns
        columns = columns.T if columns.ndim == 2 and len(columns) == 2 else columns
        if columns.ndim != 2 or columns.shape[1] > 2:
            raise InputError(
                f"{name} has shape {values.shape}, but must have one value for each readout, or"
                " two: of the heartbeat and of the breath"
            )
        if not np.isfinite(columns).all() or columns.imag.any():
            raise InputError(f"{name} must be real, with no NaN or infinity")
        return cls(columns.real.astype(float), [None] * columns.shape[1], name=name)


@dataclass(frozen=True)
class Physiology:
    r_waves: HostArray | None = None  # by the readouts' own stamps
    waveforms: Callable[[], Sequence[Waveform]] = tuple  # read when they are needed
    given: GivenSignal | None = None
    readout_seconds: float | None = None  # as a file of arrays states it
