"""Each image's echo time, inversion time, TR and flip angle, where a header lists several."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.io.readers.readouts import RawFile
from cupyrecon.mri.placement import Placement

_ECHO_TIME = "EchoTime"
_COUNTERS = ("echo", "set", "repetition", "phase")


def _counter_of(raw: RawFile, count: int, *, may_be_contrast: bool) -> str | None:
    """A header does not say what its list runs along. It is taken to be the contrasts, or else the
    one other counter that has as many values."""
    table = raw.table[raw.image_rows]
    fitting = [name for name in _COUNTERS if len(np.unique(table[name])) == count]
    if may_be_contrast and "echo" in fitting:
        return "echo"
    others = [name for name in fitting if name != "echo"]
    return others[0] if len(others) == 1 else None


def _along(raw: RawFile, counter: str, listed: Sequence[float]) -> HostArray:
    ranks = np.searchsorted(np.unique(raw.table[counter][raw.image_rows]), raw.table[counter])
    return np.asarray(np.take(listed, ranks, mode="clip"))


def settings_of_readouts(raw: RawFile) -> dict[str, HostArray]:
    """By DICOM keyword, with a value or NaN for each row of the table."""
    header, last_echo = raw.header, raw.table["echo"][raw.image_rows].max()
    times, found, counters = header.echo_times, {}, set()
    has_one_echo_time = len(set(times[: last_echo + 1])) < 2
    for keyword, listed in header.listed.items():
        if counter := _counter_of(raw, len(listed), may_be_contrast=has_one_echo_time):
            found[keyword] = _along(raw, counter, listed)
            counters.add(counter)
    # Siemens lists echo times that the sequence does not use, so only contrasts can count them.
    may_be_other = len(times) > 1 and not last_echo and not header.is_siemens
    if may_be_other and (counter := _counter_of(raw, len(times), may_be_contrast=False)):
        found[_ECHO_TIME] = _along(raw, counter, times)
    elif len(times) == 1 and "echo" in counters:  # the contrasts are no echoes
        found[_ECHO_TIME] = np.full(len(raw.table), times[0])
    elif times:
        found[_ECHO_TIME] = np.take([*times, np.nan], raw.table["echo"], mode="clip")
    return found


def with_settings(
    placement: Placement, settings: dict[str, HostArray], rows: HostArray, frame: HostArray
) -> Placement:
    """For the part that has these `rows`, each in its `frame`."""
    protocol, varying = dict(placement.protocol), {}
    frames, firsts = np.unique(frame, return_index=True)
    for keyword, own in settings.items():
        values = own[rows]
        protocol.pop(keyword, None)
        if (values == values[0]).all():
            protocol[keyword] = str(values[0])
        elif frames[-1] + 1 == len(frames) and (values == values[firsts][frame]).all():
            varying[keyword] = tuple(values[firsts].tolist())
    return replace(placement, protocol=protocol, varying=varying)
